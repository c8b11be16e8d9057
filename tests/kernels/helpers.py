import torch

from tests.helpers import close, rand
from torch_beltrami.functional import beltrami_step

GPU = "cuda" if torch.cuda.is_available() else "cpu"


def assert_agree(backend, shape, dtype, rich, device="cpu", **options):
    """Compare a step and all its gradients. `rich` adds a guide and maps of the parameters."""
    n, _, *size = shape
    inputs = {"u": rand(*shape), "beta": 9 * rand(1, 1, *size) if rich else 9 * rand(n, 1, 1, 1)}
    inputs["dt"] = 2 * rand(n, 1, *size).round() if rich else 1 + rand()  # With zeros.
    if rich:
        inputs |= {"observed": rand(*shape), "guide": rand(n, 2, *size), "lam": rand(size[0], 1)}
    inputs = {name: x.to(device, dtype).requires_grad_() for name, x in inputs.items()}
    grad, results = torch.randn(shape).to(device, dtype), []
    for name in (backend, "torch"):
        out = beltrami_step(**inputs, backend=name, spacing=(0.8, 1.3), **options)
        results.append([out, *torch.autograd.grad(out, list(inputs.values()), grad)])
    for actual, expected in zip(*results, strict=True):
        scale = 1 + expected.abs().max()
        close(actual / scale, expected / scale, 1e-11 if dtype == torch.float64 else 1e-4)
