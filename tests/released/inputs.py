import torch

IMAGE = torch.arange(3 * 19 * 21.0).view(1, 3, 19, 21).mul(0.37).sin().mul(0.2).add(0.4)

SMALL = {"width": 4, "dilations": ((1,),), "blind": True}

FIT = {"batch_size": 2, "patch_size": 8, "validation": 0, "progress": False}
