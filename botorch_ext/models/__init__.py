"""BoTorch models of noisy simulations."""

from botorch_ext.models.additive import AdditiveGlobalLocalGP
from botorch_ext.models.data.warp import UpperTailWarp
from botorch_ext.models.data.whitening import Whitening
from botorch_ext.models.intrinsic import IntrinsicKrigingGP
from botorch_ext.models.kernels.brownian import IntegratedBrownianKernel
from botorch_ext.models.kernels.multiscale import MultiScaleKernel
from botorch_ext.models.lattice import LatticeGMRF
from botorch_ext.models.local import TrustRegionGP
from botorch_ext.models.stochastic import StochasticKrigingGP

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
