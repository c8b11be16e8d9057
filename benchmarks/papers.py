"""Tables 1 and 2 of Barash et al. and the Lena rows of Kim and Kwon's Table 1, beside theirs."""

from collections.abc import Iterator

import torch
from common import add_noise, load, parser, psnr, table, tensor
from skimage import data
from torch import Tensor

import torch_beltrami as tb

BARASH_1 = {  # Linear, nonlinear, extrapolated.
    0.4: (0.0079, 0.052, 0.0262),
    0.2: (0.002, 0.024, 0.0068),
    0.1: (4.94e-4, 0.0113, 0.0024),
    0.05: (1.22e-4, 0.0052, 5.6e-4),
    0.025: (2.9e-5, 0.0022, 1.18e-4),
    0.0125: (5.81e-6, 7.34e-4, 2.37e-5),
}
BARASH_2 = {  # AOS, AFI, ADI.
    0.25: (0.09, 0.06, 0.08),
    0.5: (0.13, 0.1, 0.11),
    1: (0.17, 0.14, 0.13),
    2: (0.22, 0.17, 0.17),
    5: (0.29, 0.24, 0.19),
    10: (0.36, 0.27, 0.21),
    20: (0.47, 0.32, 0.23),
    50: (0.79, 0.41, 0.47),
    100: (1.3, 0.54, 1.25),
    200: (2.07, 0.81, 3.14),
}
KIM_1 = {  # The noisy image's PSNR: Δt of AOS, then steps and PSNR of AOS and of MONTE.
    27.27: (0.44, (6, 32.14), (4, 32.83)),
    21.25: (0.41, (12, 28.83), (7, 29.48)),
    16.81: (0.42, (15, 26.22), (9, 26.95)),
}


def percent(u: Tensor, reference: Tensor) -> float:
    return 100 * ((u - reference).norm() / reference.norm()).item()


def crank_nicolson_rows() -> Iterator[list[str]]:
    """A noisy row of a photograph, to time 8. In 1-D, "adi" is plain Crank–Nicolson."""
    (signal,) = add_noise([tensor(data.camera())[:, :, 256].double()], 0.02)

    def run(dt: float, contrast: float, scheme: str) -> Tensor:
        options = {"diffusivity": "perona_malik", "scheme": scheme, "dtype": torch.float64}
        return tb.NonlinearDiffusion(contrast, dt, round(8 / dt), ndim=1, **options)(signal)

    cases = [(1e9, "adi"), (0.04, "adi"), (0.04, "crank_nicolson")]
    references = [run(0.00625, *case) for case in cases]
    for dt, published in BARASH_1.items():
        errors = (percent(run(dt, *c), r) for c, r in zip(cases, references, strict=True))
        yield [str(dt), *(f"{a:.2e} ({b:.2e})" for a, b in zip(errors, published, strict=True))]


def splitting_rows() -> Iterator[list[str]]:
    """A texture, to time 200, with the layer's default diffusivity and presmoothing of 1."""
    texture = tensor(data.gravel()[:256, :256])

    def run(dt: float, scheme: str) -> Tensor:
        return tb.NonlinearDiffusion(0.04, dt, round(200 / dt), presmooth=1, scheme=scheme)(texture)

    references = dict.fromkeys(("aos", "afi"), run(0.1, "aos")) | {"adi": run(0.1, "adi")}
    for dt, published in BARASH_2.items():
        errors = (percent(run(dt, scheme), reference) for scheme, reference in references.items())
        yield [str(dt), *(f"{a:.2f} ({b:.2f})" for a, b in zip(errors, published, strict=True))]


def monte_rows(clean: Tensor) -> Iterator[list[str]]:
    for level, (dt, *published) in KIM_1.items():
        sigma, row = 10 ** (-level / 20), [str(level)]
        (noisy,) = add_noise([clean], sigma)
        for scheme, (steps, quality) in zip(("aos", "explicit"), published, strict=True):
            solution = tb.MONTE(sigma, scheme=scheme, dt=dt).solve(noisy)
            row += [f"{solution.steps} ({steps})", f"{psnr(solution.value, clean):.2f} ({quality})"]
        yield row


args = parser(__doc__, data=True).parse_args()
torch.set_grad_enabled(False)
print("Published figures are in brackets. Errors are relative, in per cent.")
table(["Δt", "Linear", "Nonlinear", "Extrapolated"], crank_nicolson_rows())
table(["Δt", "AOS", "AFI", "ADI"], splitting_rows())
lena = load(args.data / "set12", "L")[7]
table(["Noisy, dB", "AOS steps", "AOS, dB", "MONTE steps", "MONTE, dB"], monte_rows(lena))
