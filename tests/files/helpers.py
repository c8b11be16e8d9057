import torch
from PIL import ImageCms

import torch_beltrami as tb

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def smoothed(array, **options):
    return tb.BeltramiDiffusion(learn=(), **options)(torch.tensor(array)[None])[0].numpy()
