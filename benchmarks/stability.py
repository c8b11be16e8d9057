"""Where `douglas` lets ripples or noise grow, and how far `implicit` is from backward Euler."""

import warnings
from collections.abc import Iterator
from itertools import product

import torch
from common import parser, table, tensor
from skimage import data
from torch import Tensor

import torch_beltrami as tb
from torch_beltrami._equations.beltrami import beltrami_operator
from torch_beltrami._grid import Grid

BETAS, LAMS, STEPS = (3.0, 10.0, 30.0, 100.0), (0.0, 0.01, 0.05, 0.25), (1, 5, 10, 50, 500)


def first_unstable(guide: Tensor, beta: float, scheme: str) -> str:
    """The least Δt at which 300 steps under a fixed guide let random data grow."""
    fine = 0.5, 1, 2, 4, 8, 10, 13, 16, 20, 30, 50, 100, 300
    for dt in fine if scheme == "douglas" else (0.5, 4, 13, 50, 300, 1e4):
        layer = tb.BeltramiDiffusion(beta, dt=dt, steps=300, ndim=guide.ndim - 2, scheme=scheme)
        if not layer(torch.randn_like(guide[:, :1]), guide=guide).abs().max() < 10:
            return f"{dt:g}"
    return "none"


def first_noisy(size: tuple[int, ...], lam: float) -> str:
    """The least Δt at which one of three steps makes white noise stronger, at some β."""
    noise = torch.randn(1, *size)
    for dt, beta in product(
        (8, 10, 12, 15, 20, 25, 30, 40, 60, 100, 200, 500), (0.3, 0.5, 1, 2, 4)
    ):
        path = tb.BeltramiDiffusion(beta, lam, dt, 3, ndim=len(size)).trajectory(noise)
        if path[1:].flatten(1).std(1).max() > noise.std():
            return f"{dt:g}"
    return "none"


def errors(u: Tensor, guide: Tensor, beta: float, lam: float) -> Iterator[float]:
    """Of an implicit step, over the change that a dense solve makes."""
    values, count = u.new_tensor([beta, lam]), u[0, 0].numel()
    op = beltrami_operator(guide, None, values[0], values[1], Grid((1, 1)), "one_sided", "torch")
    eye = torch.eye(count, dtype=u.dtype)
    flow = op.velocity(eye.view(count, 1, *u.shape[2:])).flatten(1).T
    for dt in STEPS:
        matrix = eye * (1 / dt + torch.as_tensor(op.rate).flatten()) - flow
        change = torch.linalg.solve(matrix, flow @ u[0].flatten(1).T).T.reshape(u.shape)
        found = tb.functional.beltrami_step(
            u, guide=guide, beta=beta, lam=lam, dt=dt, scheme="implicit"
        )
        yield float((found - u - change).norm() / change.norm())


def accuracy() -> Iterator[list[object]]:
    """The worst of six crops."""
    pictures = data.astronaut(), data.coffee(), data.chelsea()
    crops = [
        tensor(x[i : i + 48, 2 * i : 2 * i + 48]).double() for x in pictures for i in (80, 150)
    ]
    noisy = [x + 0.1 * torch.randn_like(x) for x in crops]
    cases = {
        "Noisy, β = 10": (noisy, noisy, 10, 0),
        "Noisy, β = 10, λ = 0.2": (noisy, noisy, 10, 0.2),
        "Noisy, with the clean picture as its guide, β = 30": (noisy, crops, 30, 0),
        "Clean, β = 30": (crops, crops, 30, 0),
    }
    for name, (images, guides, beta, lam) in cases.items():
        found = [[*errors(u, z, beta, lam)] for u, z in zip(images, guides, strict=True)]
        yield [name, *map(max, zip(*found, strict=True))]


def rows() -> Iterator[list[object]]:
    torch.manual_seed(0)
    smooth = torch.nn.functional.interpolate(torch.rand(1, 1, 6, 6, 6), 28, mode="trilinear")
    guides = {
        "A face": tensor(data.astronaut()[:192, 128:320]),
        "A cup": tensor(data.coffee()[100:292, 200:392]),
    }
    guides |= {"A smooth volume": smooth, "A volume of zeros and ones": smooth.round()}
    for scheme, (name, guide) in product(("douglas", "implicit"), guides.items()):
        yield [scheme, name, *(first_unstable(guide, beta, scheme) for beta in BETAS)]


parser(__doc__).parse_args()
torch.set_grad_enabled(False)
warnings.filterwarnings("ignore", ".*limit of")
torch.manual_seed(0)
table(["Picture", *(f"Δt={dt}" for dt in STEPS)], accuracy(), ".3f")
sizes = (128, 128), (32, 32, 32)
table(
    ["Size", *(f"λ={lam:g}" for lam in LAMS)],
    ([x, *(first_noisy(x, lam) for lam in LAMS)] for x in sizes),
)
table(["Scheme", "Guide", *(f"β={beta:g}" for beta in BETAS)], rows())
