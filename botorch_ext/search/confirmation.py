"""An honest estimate at a point that was chosen for looking best.

A model that is fitted to the data which chose a point is too hopeful and too sure there. So its
evidence is discounted, and replications made after the choice, which are unbiased, count in full.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from botorch_ext.observations import Observations
from botorch_ext.search.method import Recommendation
from botorch_ext.search.recommending import best_site, describe, interval
from botorch_ext.search.surrogate import Surrogate, moments, noise

_DISCOUNT = 4.0  # multiplies the posterior variance
_MODEL_DOF = 4  # the noise curve's weight against the fresh sample variance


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
        x, mean, sd = best_site(surrogate.run, model)
        if not len(self.fresh(run.observations)) or not run.viable(np.stack([self.x, x]))[0]:
            return False
        lead = run.sign * (moments(model, self.x[None])[0][0] - mean)
        return bool(lead <= np.sqrt(_DISCOUNT) * sd)

    def fresh(self, data: Observations) -> np.ndarray:
        """The outputs since the choice."""
        return data.values(self.x)[self.outputs :]


def discounted_recommendation(
    surrogate: Surrogate, final: bool, choice: Choice | None
) -> Recommendation:
    """`choice` if it stands, and otherwise the best site, with a 95% interval."""
    data, model = surrogate.run.observations, surrogate.model(final)
    if choice is not None and choice.stands(surrogate, final):
        expected = float(noise(model, choice.x[None])[0])
        return Recommendation(choice.x, *_combine(choice, expected, data), model)
    x, mean, sd = best_site(surrogate.run, model)
    return describe(surrogate.run, model, x, mean, np.sqrt(_DISCOUNT) * sd)


def _combine(
    choice: Choice, expected_noise: float, data: Observations
) -> tuple[float, tuple[float, float]]:
    fresh = choice.fresh(data)
    n = len(fresh)
    seen = (n * fresh.var() + _MODEL_DOF * expected_noise) / (n - 1 + _MODEL_DOF)
    error, before = max(seen, expected_noise) / n, _DISCOUNT * choice.variance
    # Where the two disagree beyond chance, it is the model that is wrong.
    before = max(before, (fresh.mean() - choice.mean) ** 2 - error)
    weight = before / (before + error)
    mean = float(choice.mean + weight * (fresh.mean() - choice.mean))
    low, high = interval(mean, weight * error, data.count.sum() - 1)
    # A skewed sample that has missed its long tail has both too mild a mean and too small a
    # variance, so that side is stretched by the first Edgeworth term (Johnson, 1978).
    stretch = _skewness(data) * (2 * 1.96**2 + 1) / 6 * weight * np.sqrt(error / n)
    return mean, (low + min(0.0, float(stretch)), high + max(0.0, float(stretch)))


def _skewness(data: Observations) -> float:
    """The noise's skewness, from the sites with the most replications, each on its own scale."""
    usable = np.flatnonzero((data.count >= 8) & (data.variance > 0))
    sites = usable[np.argsort(-data.count[usable], kind="stable")[:10]]
    scores = [(data.values(data.X[i]) - data.mean[i]) / np.sqrt(data.variance[i]) for i in sites]
    return float(stats.skew(np.concatenate(scores))) if scores else 0.0
