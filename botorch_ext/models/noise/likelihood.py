"""The likelihood, which holds the noise level and leaves the rest of the noise to the model."""

from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botorch_ext.models.core.posterior import Normal, Prior
from botorch_ext.models.data import Rows
from botorch_ext.models.fit.optimize import LogScale


class SimulationLikelihood(GaussianLikelihood):
    """`noise` is the level that multiplies the noise curve.

    What `model(X)` returns knows the noise at its own points, and gets that.
    """

    _at_sites: Tensor | None = None

    @classmethod
    def around(cls, noise_covar: Any) -> Self:
        """A likelihood that shares its level, prior and constraint with another."""
        likelihood = cls()
        del likelihood.noise_covar
        likelihood.noise_covar = noise_covar
        return likelihood

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> Any:
        if not isinstance(function_dist, Normal) or function_dist.noise is None or kwargs:
            return super().marginal(function_dist, *params, **kwargs)
        noise = function_dist.noise()
        if isinstance(function_dist, Prior) and function_dist.evidence is not None:
            self._at_sites = noise.detach()
        return function_dist.plus(noise)

    def forward(self, function_samples: Tensor, *params: Any, **kwargs: Any) -> Any:
        """Values shaped like the sites get the noise that `marginal` last added there.

        That is how `loo_cv` asks for the noise which it takes out of its variances again.
        """
        noise = self._at_sites
        if noise is None or noise.shape != function_samples.shape or kwargs:
            return super().forward(function_samples, *params, **kwargs)
        return torch.distributions.Normal(function_samples, noise.sqrt(), validate_args=False)

    @torch.no_grad()
    def start_at(self, level: Tensor) -> None:
        """Move the level to about `level`, if its constraint allows that."""
        constraint = self.noise_covar.raw_noise_constraint
        if isinstance(constraint, LogScale):
            self.raw_noise.copy_(level.log())
        elif ((constraint.lower_bound < level) & (level < constraint.upper_bound)).all():
            self.raw_noise.copy_(constraint.inverse_transform(level))


def read_likelihood(given: Any, rows: Rows) -> SimulationLikelihood:
    """The user's likelihood as one of ours."""
    if type(given) not in (GaussianLikelihood, SimulationLikelihood) or given.noise.shape != (1,):
        raise UnsupportedError(
            "`likelihood` must be a `GaussianLikelihood` with no batch shape, which sets the prior "
            f"and the constraint of the noise level, not this {type(given).__name__}. Pass known "
            "variances as `train_Yvar`; noise that changes with x is learnt from replications."
        )
    if not rows.known.isnan().any():
        raise ValueError("`train_Yvar` gives all of the noise, so leave out it or `likelihood`.")
    return SimulationLikelihood.around(given.noise_covar)
