"""
The schemes at a large Δt
=========================

Each run goes to time 32 in four steps, and is compared with 512 small ones. The explicit scheme is
stable only up to Δt = 0.25 and `aos` up to 1.37, so the layer warns of both. With λ = 0, `lod`
equals `douglas`.
"""

import warnings

import torch
from matplotlib import pyplot as plt
from skimage import data

import torch_beltrami as tb

torch.manual_seed(0)
clean = torch.from_numpy(data.astronaut()[50:210, 145:305]).permute(2, 0, 1) / 255
noisy = clean + 0.1 * torch.randn_like(clean)


def run(scheme: str, steps: int) -> torch.Tensor:
    with warnings.catch_warnings(), torch.no_grad():
        warnings.filterwarnings("ignore", "dt=.* is above")
        return tb.BeltramiDiffusion(30.0, dt=32 / steps, steps=steps, scheme=scheme)(noisy)


reference = run("explicit", 512)
results = {scheme: run(scheme, 4) for scheme in ("explicit", "aos", "douglas", "implicit")}
errors = {scheme: (x - reference).std() for scheme, x in results.items()}

panels = {"noisy": noisy, "Δt = 1/16": reference} | {f"{x}, Δt = 8": results[x] for x in results}
_, axes = plt.subplots(2, 3, figsize=(9, 6.5), layout="constrained")
for axis, (title, image) in zip(axes.flat, panels.items(), strict=True):
    axis.imshow(image.clamp(0, 1).permute(1, 2, 0))
    axis.set(title=title, xticks=[], yticks=[])
plt.show()

# %%
# Within its stable range, each scheme's error falls with Δt.

_, axis = plt.subplots(figsize=(7, 3.5), layout="constrained")
for scheme, fewest in {"explicit": 7, "aos": 5, "douglas": 1, "implicit": 0}.items():
    counts = [2**i for i in range(fewest, 9)]
    distances = [(run(scheme, n) - reference).std() for n in counts]
    axis.loglog([32 / n for n in counts], distances, "o-", label=scheme)
axis.set(xlabel="Δt", ylabel="root mean square error")
axis.legend()
plt.show()
