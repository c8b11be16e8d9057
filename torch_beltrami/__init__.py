from . import functional
from ._equations.fidelity import L2, Blur, Charbonnier, Fidelity
from ._layers.beltrami import BeltramiDiffusion
from ._tridiagonal import solve_tridiagonal
from ._extrapolation import Solution, fixed_point
from ._layers.monte import MONTE
from ._layers.nonlinear import NonlinearDiffusion
from ._layers.steady import MPE, RRE
