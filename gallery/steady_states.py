"""
Steady states
=============

With λ > 0 the flow comes to rest, and `tb.RRE` runs it there. The fidelity term says what the
result has to agree with. `tb.Blur` asks that it match the observed image once it is blurred, and
`tb.Charbonnier` ignores outliers. Where a map of λ is zero, the flow fills in.
"""

import torch
from matplotlib import pyplot as plt
from skimage import data

import torch_beltrami as tb

torch.manual_seed(0)
clean = torch.from_numpy(data.astronaut()[50:210, 145:305]).permute(2, 0, 1) / 255

blur = tb.Blur(torch.eye(9) / 9)
blurred = blur.blur(clean) + 0.01 * torch.randn_like(clean)
sharp = tb.RRE(tb.BeltramiDiffusion(30.0, 15.0, 20.0, fidelity=blur), tol=1e-3)(blurred)

spoiled = torch.where(torch.rand_like(clean) < 0.1, torch.rand_like(clean).round(), clean)
restored = tb.RRE(tb.BeltramiDiffusion(30.0, 0.1, 30.0, fidelity=tb.Charbonnier()))(spoiled)

known = (torch.rand_like(clean[:1]) < 0.3).float()
filled = tb.RRE(tb.BeltramiDiffusion(2.0, 1.0, 2.0))(clean * known, lam=10 * known)

results = {"blurred": blurred, "salt and pepper": spoiled, "30 % of the pixels": clean * known}
results |= {"Blur": sharp, "Charbonnier": restored, "a map of λ": filled}
errors = {name: (x - clean).square().mean() for name, x in results.items()}
_, axes = plt.subplots(2, 3, figsize=(9, 6.5), layout="constrained")
for axis, (name, image) in zip(axes.flat, results.items(), strict=True):
    axis.imshow(image.detach().clamp(0, 1).permute(1, 2, 0))
    axis.set(title=f"{name}: {-10 * errors[name].log10():.1f} dB", xticks=[], yticks=[])
plt.show()
