"""Fixing an answer, so that later replications can judge it without bias."""

from typing import NamedTuple

import numpy as np

from botorch_ext.observations import Observations
from botorch_ext.search import estimates
from botorch_ext.search.estimates import DISCOUNT, Guess
from botorch_ext.search.method import Recommendation
from botorch_ext.search.recommending import Recommender
from botorch_ext.search.surrogate import Surrogate, moments, noise


class Choice(NamedTuple):
    """A point, the posterior there when it was chosen, and the outputs that it had by then."""

    x: np.ndarray
    mean: float
    variance: float
    outputs: int

    @classmethod
    def make(cls, surrogate: Surrogate, x: np.ndarray) -> "Choice":
        (mean,), (sd,) = moments(surrogate.model(final=False), x[None])
        return cls(x, float(mean), float(sd) ** 2, len(surrogate.run.observations.values(x)))

    def stands(self, surrogate: Surrogate, final: bool) -> bool:
        """Whether the point has given outputs since, and no other site looks clearly better."""
        run, model = surrogate.run, surrogate.model(final)
        X = run.observations.X[run.observed()]
        means, sds = moments(model, X)
        x, mean, sd = (column[(run.sign * means).argmin()] for column in (X, means, sds))
        if not len(self.fresh(run.observations)) or not run.viable(np.stack([self.x, x]))[0]:
            return False
        lead = run.sign * (moments(model, self.x[None])[0][0] - mean)
        return bool(lead <= np.sqrt(DISCOUNT) * sd)

    def fresh(self, data: Observations) -> np.ndarray:
        """The outputs since the choice."""
        return data.values(self.x)[self.outputs :]


def discounted_recommendation(
    surrogate: Surrogate, final: bool, choice: Choice | None
) -> Recommendation:
    """`choice` if it stands, and otherwise the best site, with a 95% interval."""
    data, model = surrogate.run.observations, surrogate.model(final)
    if choice is not None and choice.stands(surrogate, final):
        guess = Guess(choice.mean, choice.variance, float(noise(model, choice.x[None])[0]))
        row = data.index(choice.x)
        assert row is not None
        return estimates.by_fresh(surrogate.run, row, guess, choice.fresh(data))._replace(
            model=model
        )
    return Recommender(surrogate.run, surrogate).recommend(final)
