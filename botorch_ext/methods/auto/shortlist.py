"""Choosing among a hundred promising points by the knowledge gradient."""

import numpy as np
from torch import Tensor

from botorch_ext.acquisition.gaussian import log_knowledge_gradient
from botorch_ext.methods.shared.pending import believe

_FINALISTS = 8  # by a rough knowledge gradient, for the exact one


class Shortlist:
    """Some points' posterior `mean` and `covariance`, standardised and with lower better."""

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        self.mean, self._covariance = mean, covariance

    def gaps(self, i: int) -> np.ndarray:
        """By how many standard deviations of the difference each point is behind point `i`."""
        variance = self._covariance.diagonal()
        sd = (variance + variance[i] - 2 * self._covariance[i]).clamp_min(1e-14).sqrt()
        return ((self.mean - self.mean[i]) / sd).cpu().numpy()

    def chances(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """The share of so many posterior draws in which each point is the best."""
        squares, axes = np.linalg.eigh(self._covariance.cpu().numpy())
        noise = rng.standard_normal((draws, len(axes))) @ (axes * np.sqrt(squares.clip(0)) @ axes.T)
        return (
            np.bincount((self.mean.cpu().numpy() + noise).argmin(-1), minlength=len(axes)) / draws
        )

    def pick(self, noise: float, allowed: np.ndarray) -> int:
        """The `allowed` point where an output with this variance should improve the best mean most.

        Later picks take that output as pending.
        """
        rows = np.flatnonzero(allowed)
        covariance = self._covariance[rows.tolist()]
        total = self._covariance.diagonal()[rows.tolist()].clamp_min(0) + max(noise, 1e-10)
        slopes = covariance / total.sqrt().unsqueeze(-1)
        rough = _largest_pairwise_gain(self.mean, slopes).cpu().numpy()
        finalists = np.argsort(-rough, kind="stable")[:_FINALISTS]
        exact = log_knowledge_gradient(
            self.mean, slopes[finalists.tolist()], total.new_tensor(1e-13)
        )
        i = int(rows[finalists[int(exact.argmax())]])
        self._covariance = believe(self._covariance, i, total.new_tensor(max(noise, 1e-10)))
        return i


def _largest_pairwise_gain(mean: Tensor, slopes: Tensor) -> Tensor:
    """For each row of `slopes`, about the log knowledge gradient if the best had only one rival."""
    best = int(mean.argmin())
    sd = (slopes - slopes[:, best, None]).abs_().clamp_min_(1e-13)
    z = (mean - mean[best]) / sd
    # E[(Z - z)⁺] is within 20% of φ(z) / (1 + 1.25 z + z²).
    squared = z.square()
    return sd.div_(z.mul_(1.25).add_(squared).add_(1)).log_().sub_(squared, alpha=0.5).amax(-1)
