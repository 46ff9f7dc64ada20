"""The kernel of `TrustRegionGP`, and of the models on `auto`'s results."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_ext.checks import check_count
from botorch_ext.linalg.features import FeatureMap
from botorch_ext.linalg.multiscale import TERMS, Frame, MultiScale
from botorch_ext.models.data import input_scale
from botorch_ext.models.fit.optimize import add_on_log_scale
from botorch_ext.models.kernels import fixed_copies


class MultiScaleKernel(Kernel):
    """Linear, quadratic, additive and joint terms at fixed length scales, each with its variance.

    It has eleven parameters however many inputs there are, so it suits dozens of inputs and
    responses with both a broad shape and fine detail. It expects inputs in the unit cube and
    standardised outputs, as the default transforms give them.

    Args:
        d: The number of inputs.

    Example:
        >>> model = StochasticKrigingGP(train_X, train_Y, covar_module=MultiScaleKernel(2))
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    """

    _typical = 0.1

    def __init__(self, d: int) -> None:
        super().__init__()
        self.d = check_count("d", d)
        typical = torch.full((TERMS,), self._typical, dtype=torch.float64, device="cpu")
        add_on_log_scale(self, "variances", typical, 3.0, 1e-9 * typical)

    @property
    def variances(self) -> Tensor:
        """Those of the terms: see `linalg/multiscale.py` for their order."""
        return self.raw_variances_constraint.transform(self.raw_variances)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if x1.shape[-1] != self.d:
            raise ValueError(f"This kernel has `d` = {self.d}, but the points have {x1.shape[-1]}.")
        covariance = MultiScale(self.frame(x1), self.variances.to(x1))
        if diag:
            return covariance(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        return covariance(x1, x2)

    def frozen(self) -> MultiScale:
        """The kernel at its present parameters."""
        (variances,) = fixed_copies(self.variances)
        return MultiScale(self.frame(variances), variances)

    def features(self, X: Tensor, count: int) -> FeatureMap:
        """Features whose inner products estimate the kernel, at its present parameters."""
        return self.frozen().random_features(count)

    def frame(self, like: Tensor) -> Frame:
        """The coordinates that its terms are in."""
        return Frame.of_cube(self.d, like)


class RegionKernel(MultiScaleKernel):
    """The same terms on whitened inputs, with the additive ones still along the user's variables.

    Args:
        d: The number of inputs.
        sites: If the inputs are not on the scale of the unit cube, points that span them.
        axes: See `Whitening`. By default the inputs are the user's variables.
        typical: The variance that each term starts with.
    """

    frozen, features = MultiScaleKernel.frozen, MultiScaleKernel.features

    def __init__(self, d: int, sites: Tensor | None, axes: Tensor | None, typical: float) -> None:
        self._typical = typical
        super().__init__(d)
        ones = torch.ones(d, dtype=torch.float64, device="cpu")
        low, width = (0 * ones, ones) if sites is None else (sites.amin(0), input_scale(sites))
        self.register_buffer("center", low + width / 2)
        self.register_buffer("sd", width * 12**-0.5)
        self.register_buffer("axes", ones.diag() if axes is None else axes.clone())

    def frame(self, like: Tensor) -> Frame:
        return Frame(*(part.to(like, copy=True) for part in (self.center, self.sd, self.axes)))
