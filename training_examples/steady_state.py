"""Learn β and λ for the converged result, by implicit differentiation; then infer with RRE."""

import torch
from photographs import patches, photographs, psnr, updates

import torch_beltrami as tb

count = updates(__doc__, 80)
*training, test = photographs()
# The steady state does not depend on Δt, which only sets how soon it is reached.
layer = tb.BeltramiDiffusion(beta=10.0, lam=0.3, dt=10.0, learn=("beta", "lam"))
steady = tb.RRE(layer, tol=1e-3)
optimiser = torch.optim.Adam(steady.parameters(), lr=0.05)
for _ in range(count):
    clean = patches(training, 4, 48)
    optimiser.zero_grad()
    (steady(clean + 0.1 * torch.randn_like(clean)) - clean).square().mean().log().backward()
    optimiser.step()

noisy = test + 0.1 * torch.randn_like(test)
with torch.no_grad():
    solution = steady.solve(noisy)
print(f"{psnr(noisy, test)} -> {psnr(solution.value, test)} in {solution.steps} steps\n{layer}")
