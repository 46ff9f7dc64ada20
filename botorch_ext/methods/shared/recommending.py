"""Choosing the answer, among the sites."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from botorch_ext.checks import check_choice
from botorch_ext.inference import estimates, feasibility
from botorch_ext.inference.estimates import Guess
from botorch_ext.inference.penalties import penalised
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.methods.shared.surrogate import Surrogate, moments, noise
from botorch_ext.run import Run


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
        run = self.run
        if self.surrogate is None:
            row = run.best_observed()
            chance = feasibility.by_sample(run, row, 1 if run.is_deterministic else run.sites)
            return estimates.by_sample(run, row)._replace(feasibility=chance)
        model, rows = self.surrogate.model(final), run.observed()
        X = run.observations.X[rows]
        mean, sd = moments(model, X)
        if self.by_sample or run.is_deterministic:
            best = int((run.sign * run.observations.mean[rows]).argmin())
        else:
            loss = run.sign * mean + self.caution * sd
            best = int(np.where(penalised(run)[rows], np.inf, loss).argmin())
        guess = Guess(float(mean[best]), float(sd[best]) ** 2, float(noise(model, X[[best]])[0]))
        return estimates.by_model(run, rows[best], guess)._replace(model=model)
