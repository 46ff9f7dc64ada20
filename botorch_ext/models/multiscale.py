"""The kernel that `auto` searches with."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_ext.checks import check_count
from botorch_ext.linalg.features import FeatureMap
from botorch_ext.linalg.multiscale import TERMS, Frame, MultiScale
from botorch_ext.models.fitting import add_on_log_scale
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

    def __init__(self, d: int) -> None:
        super().__init__()
        self.d = check_count("d", d)
        typical = torch.full((TERMS,), 0.1, dtype=torch.float64, device="cpu")
        add_on_log_scale(self, "variances", typical, 3.0, 1e-9 * typical)

    @property
    def variances(self) -> Tensor:
        """Those of the terms: see `linalg/multiscale.py` for their order."""
        return self.raw_variances_constraint.transform(self.raw_variances)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        covariance = MultiScale(self._frame(x1), self.variances.to(x1))
        if diag:
            return covariance(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        return covariance(x1, x2)

    def frozen(self) -> MultiScale:
        """The kernel at its present parameters."""
        (variances,) = fixed_copies(self.variances)
        return MultiScale(Frame.of_cube(self.d, variances), variances)

    def features(self, X: Tensor, count: int) -> FeatureMap:
        """Features whose inner products estimate the kernel, at its present parameters."""
        return self.frozen().random_features(count)

    def _frame(self, X: Tensor) -> Frame:
        if X.shape[-1] != self.d:
            raise ValueError(f"This kernel has `d` = {self.d}, but the points have {X.shape[-1]}.")
        return Frame.of_cube(self.d, X)
