"""The default model of `generation_strategy`."""

from typing import Any, NamedTuple

import torch
from ax.storage.botorch_modular_registry import register_model
from botorch.utils.types import DEFAULT
from torch import Tensor

from botorch_ext.models import TrustRegionGP


class ExperimentGP(TrustRegionGP):
    """A `TrustRegionGP` of the whole space that keeps every arm, since Ax predicts with it too.

    Stored experiments name this class.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: Any = DEFAULT,
        **settings: Any,
    ) -> None:
        settings.setdefault("max_cells", train_X.shape[-2])
        super().__init__(train_X, train_Y, train_Yvar, input_transform=input_transform, **settings)
        self.covar_module.base_kernel = _Sensitivity(self)


class _Sensitivity(NamedTuple):
    """Ax takes a parameter's importance from a kernel's length scales, and this kernel has none."""

    model: TrustRegionGP

    @property
    def lengthscale(self) -> Tensor:
        """For each input, one over the root mean square of the posterior mean's slopes."""
        X = self.model.sites().X.detach().clone().requires_grad_()
        with torch.enable_grad():
            (slopes,) = torch.autograd.grad(self.model.posterior(X[:, None]).mean.sum(), X)
        changes = slopes * (X.amax(0) - X.amin(0)).detach()
        return changes.square().mean(0, keepdim=True).clamp_min(1e-30).rsqrt()


register_model(ExperimentGP)
