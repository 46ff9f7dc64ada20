"""An objective with penalties for its limits, as one model that any criterion can take."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from botorch_ext.models.core.posterior import Normal
from botorch_ext.trust_region.surface import Surface


class PenalizedModel(Model):
    """The objective plus `penalties` times each limit's excess over its level, to first order.

    Attributes:
        models: The objective's and then the limits'. The training data are those of the first.
    """

    num_outputs, batch_shape = 1, torch.Size()

    def __init__(
        self, surfaces: Sequence[Surface], levels: np.ndarray, penalties: np.ndarray
    ) -> None:
        super().__init__()
        self.models = [own.model for own in surfaces]
        self.train_inputs, self.train_targets = (
            self.models[0].train_inputs,
            self.models[0].train_targets,
        )
        self._objective, *limits = surfaces
        self._limits = [*zip(limits, levels.tolist(), penalties.tolist(), strict=True)]

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The normal posterior at `... x q x d` points, in the objective's units."""

        def moments(surface: Surface) -> tuple[Tensor, Tensor, Tensor]:
            at_X = (reader := surface.in_user_units).predict(X)
            covariance = reader.covariance(at_X, at_X)
            if observation_noise is not False:
                covariance = covariance + reader.noise(X).diag_embed()
            return at_X.mean, at_X.variance.clamp_min(1e-24).sqrt(), covariance

        mean, _, covariance = moments(own := self._objective)
        for surface, level, penalty in self._limits:
            excess, sd, spread = moments(surface)
            expected, chance = positive_part(excess - level, sd)
            mean = mean + penalty * expected
            covariance = covariance + penalty**2 * chance[..., None] * chance[..., None, :] * spread
        mean = own.sign * (own.shift + own.scale * mean)
        posterior = GPyTorchPosterior(Normal(mean, DenseLinearOperator(own.scale**2 * covariance)))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)


def positive_part(mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """The expectation of a normal variable's positive part, and the chance that it has one."""
    z = mean / sd.clamp_min(1e-12)
    chance = torch.special.ndtr(z)
    return mean * chance + sd * torch.exp(-z * z / 2) / math.sqrt(2 * math.pi), chance
