"""The kernel of the models in results that version 0.1.0 pickled. Nothing else uses it."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor


class MainEffectsKernel(Kernel):
    """A smooth process in all the inputs together, plus one in each input alone.

    With `h_j` the distance along input `j` in length scales, the covariance is
    `joint (1 + Σ h_j² / 2α)^-α + alone · mean_j exp(-h_j² / 2)`, for standardised outputs on the
    unit cube. The first term, a rational quadratic, places an optimum under heavy noise more
    closely than a Matérn does, and a small `α` lets it follow detail at several scales. The second
    carries what is learnt about one input to places that have not been visited.
    """

    has_lengthscale = True

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if diag:
            return _covariance(self._values(), x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        return _covariance(self._values(), x1, x2)

    def _values(self) -> list[Tensor]:
        return [
            getattr(self, f"raw_{name}_constraint").transform(getattr(self, f"raw_{name}"))
            for name in ("lengthscale", "joint", "alone", "alpha")
        ]


def _covariance(values: list[Tensor], x1: Tensor, x2: Tensor) -> Tensor:
    lengthscale, joint, alone, alpha = values
    unit = math.sqrt(2) * lengthscale
    a, b = (x1 / unit).unbind(-1), (x2 / unit).unbind(-1)
    total = effects = x1.new_zeros(())
    for u, v in zip(a, b, strict=True):
        squared = (u.unsqueeze(-1) - v.unsqueeze(-2)).square()
        total, effects = total + squared, effects + _decay(squared)
    return joint * _decay(alpha * torch.log1p(total / alpha)) + alone / len(a) * effects


def _decay(exponent: Tensor) -> Tensor:
    # Products of smaller correlations are subnormal, which slows the processor badly.
    return exponent.clamp(max=80).neg().exp()
