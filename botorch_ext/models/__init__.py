"""BoTorch models of noisy simulations."""

from botorch_ext.models.additive import AdditiveGlobalLocalGP
from botorch_ext.models.intrinsic import IntrinsicKrigingGP
from botorch_ext.models.kernels.brownian import IntegratedBrownianKernel
from botorch_ext.models.lattice import LatticeGMRF
from botorch_ext.models.local import TrustRegionGP
from botorch_ext.models.multiscale import MultiScaleKernel
from botorch_ext.models.stochastic import StochasticKrigingGP
from botorch_ext.models.warp import UpperTailWarp
from botorch_ext.models.whitening import Whitening

__all__ = [
    "AdditiveGlobalLocalGP",
    "IntegratedBrownianKernel",
    "IntrinsicKrigingGP",
    "LatticeGMRF",
    "MultiScaleKernel",
    "StochasticKrigingGP",
    "TrustRegionGP",
    "UpperTailWarp",
    "Whitening",
]
