"""The paper's variational deblurring: the steady state of the flow with a `Blur` term."""

from torch import Tensor

from ..._equations.fidelity import Blur
from ..._layers.beltrami import BeltramiDiffusion
from ..._layers.steady import RRE


def settings_for(sigma: float) -> tuple[float, float]:
    """β and λ for an image that spans [0, 1]; see benchmarks/tune_deblur.py."""
    return 30.0, 21.0 * (0.01 / sigma) ** 1.5


def steady_state(kernel: Tensor, beta: float, lam: float, image: Tensor) -> Tensor:
    layer = BeltramiDiffusion(
        beta, lam, 20.0, fidelity=Blur(kernel), ndim=kernel.ndim, device=image.device
    )
    return RRE(layer.to(image.device), tol=1e-3)(image)
