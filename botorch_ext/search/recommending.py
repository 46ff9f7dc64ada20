"""Choosing the answer, and saying how good it is."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats

from botorch_ext.checks import check_choice
from botorch_ext.models.base import SimulationGP
from botorch_ext.search.method import Recommendation
from botorch_ext.search.run import Run
from botorch_ext.search.surrogate import Surrogate, moments


@dataclass
class Recommender:
    """Recommends the best simulated site.

    Attributes:
        run: The run.
        surrogate: Supplies the estimate. With None, a site's own replications do.
        by_sample: Rank the sites by their sample means, and not by the posterior.
        caution: Rank them by the posterior mean plus so many standard deviations.
    """

    run: Run
    surrogate: Surrogate | None = None
    by_sample: bool = False
    caution: float = 0.0

    @classmethod
    def named(cls, recommend: str, run: Run, surrogate: Surrogate) -> Self:
        """The recommender that a method's option `recommend` asks for."""
        check_choice("recommend", recommend, ("posterior", "sample"))
        return cls(run, surrogate if recommend == "posterior" else None)

    def recommend(self, final: bool) -> Recommendation:
        if self.surrogate is None:
            return own_estimate(self.run, self.run.best_observed())
        model = self.surrogate.model(final)
        return describe(self.run, model, *best_site(self.run, model, self.caution, self.by_sample))


def interval(mean: float, variance: float, dof: float) -> tuple[float, float]:
    """Student's 95% interval. With no degrees of freedom nothing is known of the error."""
    half = float(stats.t.ppf(0.975, dof) * np.sqrt(variance)) if dof > 0 else np.inf
    return mean - half, mean + half


def own_estimate(run: Run, row: int) -> Recommendation:
    """A site, with the mean and the interval of its own replications."""
    data = run.observations
    mean, count = float(data.mean[row]), data.count[row]
    return Recommendation(data.X[row], mean, interval(mean, data.variance[row] / count, count - 1))


def best_site(
    run: Run, model: SimulationGP, caution: float = 0.0, by_sample: bool = False
) -> tuple[np.ndarray, float, float]:
    """The best simulated site, with its posterior mean and standard deviation."""
    data, rows = run.observations, run.observed()
    mean, sd = moments(model, data.X[rows])
    best = int(
        (run.sign * data.mean[rows] if by_sample else run.sign * mean + caution * sd).argmin()
    )
    return data.X[rows[best]], float(mean[best]), float(sd[best])


def describe(
    run: Run, model: SimulationGP | None, x: np.ndarray, mean: float, sd: float
) -> Recommendation:
    """A point with its posterior moments, as an answer."""
    dof = run.observations.count.sum() - 1
    return Recommendation(x, float(mean), interval(float(mean), sd**2, dof), model)
