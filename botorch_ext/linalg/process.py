"""What every solver offers: a Gaussian process that can be queried and conditioned."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from botorch_ext.linalg.cholesky import stable_cholesky


class Prediction(NamedTuple):
    """A process at `... x q` points, and what its solver needs to find covariances with them."""

    mean: Tensor
    variance: Tensor
    factors: Any


class Predictor(Protocol):
    """A posterior Gaussian process with fixed parameters, in float64, differentiable in `X`."""

    def predict(self, X: Tensor) -> Prediction:
        """The `... x q` means and variances at the `... x q x d` points `X`."""

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        """The `... x q_a x q_b` covariances between two sets of points; batches broadcast."""


class Process(Predictor, Protocol):
    """One that is a solver's, and so knows its observations."""

    def weights(self, at: Prediction) -> Tensor:
        """The `... x q x n` weights of the observations in the means of a prediction."""


class ConditionedProcess:
    """`parent` given further observations `y` (`... x q`) at `X`, with variances `noise`.

    This is the plain Gaussian update, so it serves any solver, takes batches of fantasies and
    keeps the autograd graph.
    """

    def __init__(self, parent: Process, X: Tensor, y: Tensor, noise: Tensor, scale: Tensor) -> None:
        self.parent = parent
        self.observed = parent.predict(X)
        covariance = parent.covariance(self.observed, self.observed)
        self.L = stable_cholesky(covariance + torch.diag_embed(noise), scale)
        self.surprise = self._whiten((y - self.observed.mean).unsqueeze(-2))

    def predict(self, X: Tensor) -> Prediction:
        before = self.parent.predict(X)
        gain = self._whiten(self.parent.covariance(before, self.observed))
        mean = before.mean + (gain * self.surprise).sum(-1)
        return Prediction(mean, before.variance - gain.square().sum(-1), (before, gain))

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        (a_before, a_gain), (b_before, b_gain) = a.factors, b.factors
        return self.parent.covariance(a_before, b_before) - a_gain @ b_gain.mT

    def weights(self, at: Prediction) -> Tensor:
        before, gain = at.factors
        own = torch.linalg.solve_triangular(self.L, gain, upper=False, left=False)
        earlier = self.parent.weights(before) - own @ self.parent.weights(self.observed)
        return torch.cat([earlier, own], -1)

    def _whiten(self, rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.L, rows.mT, upper=False).mT
