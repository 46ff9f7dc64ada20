"""A few hundred promising points, and the knowledge gradient among them."""

import numpy as np
import torch
from torch import Tensor

from botorch_ext.acquisition.gaussian import log_expected_improvement, log_knowledge_gradient
from botorch_ext.search.candidates import neighbours
from botorch_ext.search.pending import believe
from botorch_ext.search.surrogate import Surrogate
from botorch_ext.space import distinct_rows

_KEPT = 48  # from each source of candidates
_MOST_FAILED = 256
_STEPS = (0.2, 0.05)  # the longest of each round of the search, as a share of the box
_FINALISTS = 16  # by a rough knowledge gradient, for the exact one
_CONTENDING = 2.0  # standard deviations of a point's gap to the best


class Shortlist:
    """The best sites, the best of `spread`, and points found by searching around both.

    Attributes:
        X: The `k x d` points, followed by any that are pending or have only failed.
        mean: Their posterior means in the model's units, signed so that lower is better.
    """

    def __init__(self, surrogate: Surrogate, spread: np.ndarray) -> None:
        run = self._run = surrogate.run
        self._reader = surrogate.advance().reader("a method").standardised(run.sign)
        sites = run.observations.X[run.observed()]
        self._target = self._moments(sites)[0].min()
        found = [self._best(sites), self._best(spread[run.viable(spread)])]
        for largest_step in _STEPS:
            parents = self._best(np.vstack(found), kept=2 * _KEPT)
            found.append(self._best(neighbours(run, parents, largest_step)))
        X = distinct_rows(np.vstack(found))
        X = X[run.viable(X)]
        self._choices = len(X)

        # A site that has only failed is believed like a pending one, so that its unexplained
        # variance stops attracting the search.
        believed = [(request.x, request.replications) for request in run.pending.values()]
        failed = run.observations.X[run.observations.count == 0][-_MOST_FAILED:]
        believed += [(x, run.budget) for x in failed]
        self.X = np.vstack([X, *(x for x, _ in believed)])
        at_X = self._reader.predict(run.tensor(self.X))
        self.mean, self._covariance = at_X.mean, self._reader.covariance(at_X, at_X)
        self._noise = self._reader.noise(run.tensor(self.X)).clamp_min(1e-10)
        for i, (_, replications) in enumerate(believed, self._choices):
            self.believe(i, replications)

    def best_mean(self) -> int:
        """The index of the point with the best posterior mean."""
        return int(self.mean[: self._choices].argmin())

    def contenders(self) -> np.ndarray:
        """Whether each point might yet be the best. The one with the best mean always might."""
        k, best = self._choices, self.best_mean()
        variance, shared = self._covariance.diagonal()[:k], self._covariance[best, :k]
        sd = (variance + variance[best] - 2 * shared).clamp_min(0).sqrt()
        return (self.mean[:k] - self.mean[best] <= _CONTENDING * sd).cpu().numpy()

    def most_informative(self, replications: int, allowed: np.ndarray | None = None) -> int:
        """The `allowed` point where `replications` more should improve the best mean the most."""
        k = self._choices
        covariance = self._covariance[:k, :k]
        total = covariance.diagonal().clamp_min(0) + self._noise[:k] / replications
        slopes = covariance / total.sqrt().unsqueeze(-1)
        rough = _largest_pairwise_gain(self.mean[:k], slopes).cpu().numpy()
        rows = np.arange(k) if allowed is None else np.flatnonzero(allowed[:k])
        rows = rows[np.argsort(-rough[rows], kind="stable")[:_FINALISTS]]
        exact = log_knowledge_gradient(
            self.mean[:k], slopes[rows.tolist()], total.new_tensor(1e-13)
        )
        return int(rows[int(exact.argmax())])

    def believe(self, i: int, replications: int) -> None:
        """Shrink the covariance as `replications` at point `i` will."""
        noise = (self._noise[i] / replications).clamp_min(1e-10)
        self._covariance = believe(self._covariance, i, noise)

    def _moments(self, X: np.ndarray) -> tuple[Tensor, Tensor]:
        mean, variance, _ = self._reader.predict(self._run.tensor(X))
        return mean, variance.clamp_min(1e-14).sqrt()

    def _best(self, X: np.ndarray, kept: int = _KEPT) -> np.ndarray:
        """The rows with the highest expected improvement, after a few with the best mean."""
        if not len(X):
            return X
        mean, sd = self._moments(X)
        promise = log_expected_improvement(self._target - mean, sd)
        order = torch.cat([mean.argsort()[: kept // 12], promise.argsort(descending=True)[:kept]])
        return distinct_rows(X[order.cpu().numpy()])


def _largest_pairwise_gain(mean: Tensor, slopes: Tensor) -> Tensor:
    """For each row of `slopes`, about the log knowledge gradient if the best had only one rival."""
    best = int(mean.argmin())
    sd = (slopes - slopes[:, best, None]).abs_().clamp_min_(1e-13)
    z = (mean - mean[best]) / sd
    # E[(Z - z)⁺] is within 20% of φ(z) / (1 + 1.25 z + z²).
    squared = z.square()
    return sd.div_(z.mul_(1.25).add_(squared).add_(1)).log_().sub_(squared, alpha=0.5).amax(-1)
