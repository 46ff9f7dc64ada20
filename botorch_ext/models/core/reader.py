"""The one way in which the layers above the models read a posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from botorch_ext.linalg.kriging import KrigingProcess
from botorch_ext.linalg.process import Prediction, Process


class _Posterior(NamedTuple):
    model: Any
    dtype: torch.dtype

    def predict(self, X: Tensor, observation_noise: bool = False) -> Prediction:
        points = X.to(self.dtype).unsqueeze(-2)
        posterior = self.model.posterior(points, observation_noise=observation_noise)
        if not isinstance(posterior, GPyTorchPosterior) or posterior.mean.numel() != len(X):
            raise ValueError(
                "`model` must have one output, no batches and a Gaussian posterior. Use "
                "`subset_output`, or leave out an outcome transform that is not linear."
            )
        # `posterior.variance` has a floor that takes no account of the outputs' units.
        variance = posterior.distribution.covariance_matrix.flatten().clamp_min(0)
        return Prediction(posterior.mean.flatten().double(), variance.double(), X)

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        points = a.factors if a is b else torch.cat([a.factors, b.factors])
        joint = self.model.posterior(points.to(self.dtype)).distribution.covariance_matrix
        return joint[: len(a.mean), -len(b.mean) :].double()

    def noise(self, X: Tensor) -> Tensor:
        return self.predict(X, observation_noise=True).variance - self.predict(X).variance


@dataclass(frozen=True)
class Reader:
    """A `Process` at points in the user's units, with `shift + scale *` its solver's outputs.

    It skips BoTorch's posterior objects, and so can reuse its work on a set of points.
    """

    process: Process
    inputs: Callable[[Tensor], Tensor]
    replication_noise: Callable[[Tensor], Tensor]
    shift: Any = 0.0
    scale: Any = 1.0

    @classmethod
    def of_posterior(cls, model: Any) -> Self:
        """A reader of any model of one output, at `n x d` points, through its `posterior`."""
        process = _Posterior(model, next((p.dtype for p in model.parameters()), torch.float64))
        return cls(process, lambda X: X, process.noise)  # type: ignore[arg-type]

    @cached_property
    def _square(self) -> Any:
        return self.scale**2

    def predict(self, X: Tensor) -> Prediction:
        own = self.process.predict(self.inputs(X))
        return Prediction(self.shift + self.scale * own.mean, self._square * own.variance, own)

    def mean(self, X: Tensor) -> Tensor:
        """The means of `predict`, by the solver's shortcut if it has one."""
        if type(self.process) is KrigingProcess:
            return self.shift + self.scale * self.process.mean(self.inputs(X))
        return self.predict(X).mean

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        return self._square * self.process.covariance(a.factors, b.factors)

    def noise(self, X: Tensor) -> Tensor:
        """The `... x n` variances of one replication at `X`."""
        return self._square * self.replication_noise(X)

    def times(self, factor: Any, plus: Any = 0.0) -> Self:
        """A reader of `plus + factor *` the outputs."""
        return replace(self, shift=plus + factor * self.shift, scale=factor * self.scale)

    def standardised(self) -> Self:
        """A reader in the solver's own units."""
        return replace(self, shift=0.0, scale=1.0)
