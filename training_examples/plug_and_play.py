"""BeltramiNet as the denoiser of a plug-and-play reconstruction. Needs `pip install deepinv`."""

import deepinv
import torch
from photographs import photographs, psnr, updates

import torch_beltrami as tb

count = updates(__doc__, 8)
clean = photographs()[-1][None, :, :256, 128:384]
physics = deepinv.physics.BlurFFT(
    clean.shape[1:], torch.eye(9)[None, None] / 9, noise_model=deepinv.physics.GaussianNoise(0.01)
)
blurred = physics(clean)

sigmas = torch.logspace(-0.8, -1.8, count)  # Half-quadratic splitting, with ever gentler denoising.
reconstruct = deepinv.optim.optim_builder(
    "HQS",
    prior=deepinv.optim.PnP(tb.BeltramiNet.pretrained()),
    data_fidelity=deepinv.optim.L2(),
    params_algo={"g_param": sigmas.tolist(), "stepsize": (4 * (sigmas / 0.01) ** 2).tolist()},
    max_iter=count,
)
with torch.no_grad():
    print(f"{psnr(blurred, clean)} -> {psnr(reconstruct(blurred, physics), clean)}")
