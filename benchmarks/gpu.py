"""The Triton kernels against the PyTorch path and a copy. Needs a CUDA or ROCm device."""

import sys
from collections.abc import Callable, Iterator

import torch
from common import parser, race, table

import torch_beltrami as tb


def waited(run: Callable[[], object]) -> Callable[[], object]:
    return lambda: (run(), torch.cuda.synchronize())


def rows(shape: tuple[int, ...]) -> Iterator[list[object]]:
    u = torch.rand(shape, device="cuda", requires_grad=True)
    x = u.detach()
    band, diag = -x, 2 + x

    def tasks(backend: str) -> dict[str, Callable[[], object]]:
        layer = tb.BeltramiDiffusion(lam=0.1, backend=backend).cuda()
        return {
            "row solve": lambda: tb.solve_tridiagonal(band, diag, band, x, -1, backend=backend),
            "column solve": lambda: tb.solve_tridiagonal(band, diag, band, x, -2, backend=backend),
            "one step": lambda: layer.step(u),
            "five steps and backward": lambda: torch.autograd.grad(layer(u), u, x)[0],
        }

    fused, plain = tasks("triton"), tasks("torch")
    for name in fused:
        torch.testing.assert_close(fused[name](), plain[name](), rtol=1e-2, atol=1e-2)
        runners = {"triton": fused[name], "torch": plain[name], "copy": x.clone}
        ours, theirs, copy = race({key: waited(run) for key, run in runners.items()}).values()
        yield [shape, name, ours, theirs / ours, ours / copy]


parser(__doc__).parse_args()
if not torch.cuda.is_available():
    sys.exit("no CUDA or ROCm device was found")
table(
    [torch.cuda.get_device_name(), "Task", "Triton, ms", "Speed-up over torch", "× copy"],
    [*rows((1, 3, 1024, 1024)), *rows((8, 3, 128, 128))],
)
