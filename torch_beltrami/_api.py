"""The public names. Importing them registers the operators."""

from . import functional
from ._equations.fidelity import L2, Blur, Charbonnier, Fidelity
from ._extrapolation import Solution, fixed_point
from ._layers.beltrami import BeltramiDiffusion
from ._layers.features import FeatureUpsample
from ._layers.monte import MONTE
from ._layers.nonlinear import NonlinearDiffusion
from ._layers.propagate import Propagate
from ._layers.refine import Refine
from ._layers.steady import MPE, RRE
from ._layers.upsample import GuidedUpsample
from ._models.adaptive import AdaptiveBeltrami
from ._models.calibrated import Calibrated
from ._models.net import BeltramiNet
from ._models.storage import load, save
from ._restore.deblur import deblur
from ._restore.denoise import denoise
from ._restore.noise import estimate_noise
from ._training.fit import fit
from ._training.result import FitResult
from ._tridiagonal import solve_tridiagonal

__all__ = [
    "L2",
    "MONTE",
    "MPE",
    "RRE",
    "AdaptiveBeltrami",
    "BeltramiDiffusion",
    "BeltramiNet",
    "Blur",
    "Calibrated",
    "Charbonnier",
    "FeatureUpsample",
    "Fidelity",
    "FitResult",
    "GuidedUpsample",
    "NonlinearDiffusion",
    "Propagate",
    "Refine",
    "Solution",
    "deblur",
    "denoise",
    "estimate_noise",
    "fit",
    "fixed_point",
    "functional",
    "load",
    "save",
    "solve_tridiagonal",
]
