"""Train with DistributedDataParallel. Any number of processes that divides 8 learns the same.

torchrun --standalone --nproc-per-node 2 training_examples/data_parallel.py
"""

import os

import torch
from photographs import patches, photographs, psnr, updates
from torch import distributed, nn

import torch_beltrami as tb

count = updates(__doc__, 200)
*training, test = photographs()
rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
on_gpus = torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1))
device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if on_gpus else "cpu")
layer = tb.BeltramiDiffusion(10.0, 0.05, 1.0, per_step=True, device=device)
model: nn.Module = layer
if ranks > 1:
    distributed.init_process_group("nccl" if on_gpus else "gloo")
    model = nn.parallel.DistributedDataParallel(layer)

optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
for _ in range(count):
    # Every rank draws the same batch, and keeps its share.
    clean = patches(training, 8, 48)
    noisy = clean + 0.1 * torch.randn_like(clean)
    clean, noisy = (x[rank::ranks].to(device) for x in (clean, noisy))
    optimiser.zero_grad()
    (model(noisy) - clean).square().mean().backward()
    optimiser.step()

if rank == 0:
    noisy = test + 0.1 * torch.randn_like(test)
    print(f"{psnr(noisy, test)} -> {psnr(layer.cpu()(noisy), test)}\n{layer}")
    tb.save(layer, "data_parallel.pt")
if ranks > 1:
    distributed.destroy_process_group()
