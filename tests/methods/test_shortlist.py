"""Picks by the knowledge gradient, against quadrature and Monte Carlo."""

import numpy as np
import pytest
from helpers import tensor
from scipy import stats

from botorch_ext.methods.auto.shortlist import Shortlist

RNG = np.random.default_rng(0)
POINTS = RNG.random(60)
MEAN = np.sin(9 * POINTS) / 3
COVARIANCE = np.exp(-np.abs(POINTS[:, None] - POINTS) * 5) * np.outer(0.2 + POINTS, 0.2 + POINTS)


def test_chances_and_gaps_are_those_of_posterior_draws():
    shortlist, best = Shortlist(tensor(MEAN), tensor(COVARIANCE)), MEAN.argmin()
    draws = RNG.multivariate_normal(MEAN, COVARIANCE, 40_000)
    wins = np.bincount(draws.argmin(-1), minlength=60) / 40_000
    assert shortlist.chances(40_000, RNG) == pytest.approx(wins, abs=0.01)
    ahead = np.delete((draws < draws[:, [best]]).mean(0), best)
    assert stats.norm.sf(np.delete(shortlist.gaps(best), best)) == pytest.approx(ahead, abs=0.01)


@pytest.mark.parametrize("noise", [0.01, 1.0])
def test_each_pick_has_nearly_the_highest_knowledge_gradient_given_those_before(noise):
    shortlist, covariance = Shortlist(tensor(MEAN), tensor(COVARIANCE)), COVARIANCE
    z, allowed = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None], POINTS < 0.9
    for _ in range(4):
        slopes = covariance / np.sqrt(covariance.diagonal() + noise)[:, None]
        gain = np.array([MEAN.min() - (MEAN + z * row).min(1).mean() for row in slopes])
        pick = shortlist.pick(noise, allowed)
        assert allowed[pick]
        assert gain[pick] > 0.85 * gain[allowed].max()
        covariance = covariance - np.outer(slopes[pick], slopes[pick])
