"""How `auto` picks among its candidates, against the model's dense posterior."""

import numpy as np
import pytest
import torch
from helpers import moments
from scipy import stats

from botorch_ext import Observations, Optimizer, Space
from botorch_ext.methods.auto import _build_model
from botorch_ext.search.run import Run
from botorch_ext.search.shortlist import Shortlist
from botorch_ext.search.surrogate import Surrogate


@pytest.fixture(params=[False, True], ids=["minimise", "maximise"])
def posterior(request):
    """A shortlist, and the signed means, covariances and noise variances at its points."""
    rng, space, data = np.random.default_rng(0), Space([(0, 2), (-5, 5)]), Observations(2)
    for x in space.sample(25, rng):
        data.add(x, np.sin(4 * x[0]) + np.cos(x[1] / 2) + 0.5 * rng.standard_normal(3))
    run = Run(space, request.param, 500, 1, False, rng, data, torch.device("cpu"))
    surrogate = Surrogate(run, _build_model)
    shortlist = Shortlist(surrogate, space.sample(200, rng))
    model, X = surrogate.advance(), torch.tensor(shortlist.X)
    mean, covariance = (part.numpy() for part in moments(model, X))
    return shortlist, run.sign * mean, covariance, model.noise_variance(X)[:, 0].detach().numpy()


def test_contenders_have_a_fair_chance_of_beating_the_best(posterior):
    shortlist, mean, covariance, _ = posterior
    draws = np.random.default_rng(1).multivariate_normal(mean, covariance, 20_000, method="eigh")
    chance = (draws <= draws[:, [mean.argmin()]]).mean(0)
    contenders = shortlist.contenders()
    # Two standard deviations are a chance of 0.023, estimated here to within 0.001.
    assert chance[contenders].min() > 0.018
    assert chance[~contenders].max() < 0.028


@pytest.mark.parametrize("replications", [1, 20])
def test_the_pick_has_nearly_the_highest_knowledge_gradient(posterior, replications):
    shortlist, mean, covariance, noise = posterior
    slopes = covariance / np.sqrt(covariance.diagonal() + noise / replications)[:, None]
    z = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    gain = np.array([mean.min() - (mean + z * row).min(1).mean() for row in slopes])
    allowed = shortlist.contenders()
    pick = shortlist.most_informative(replications, allowed)
    assert allowed[pick]
    assert gain[pick] > 0.9 * gain[allowed].max()


def test_a_confident_model_is_tested_at_its_own_optimum():
    def cost(x):
        return x[0] + 0.45 * x[1] + 1600 * np.exp(-x[0] / 100 - x[1] / 200)

    # No site is near the wall at the origin, so the first model is a plane that is lowest there.
    rng = np.random.default_rng(0)
    optimizer = Optimizer([(0, 1500)] * 2, budget=500, maximize=False)
    for x in Space([(500, 1500)] * 2).sample(50, rng):
        optimizer.tell(x, cost(x) + 15 * rng.standard_normal(3))
    assert all(np.abs(request.x).max() < 100 for request in optimizer.ask())
