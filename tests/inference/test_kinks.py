import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_ext import minimize
from botorch_ext.inference.kinks import kink_loss
from botorch_ext.models import TrustRegionGP
from botorch_ext.trust_region import TrustRegion
from botorch_ext.trust_region.merit import Merit

BEST = np.array([0.45, 0.55])


def kinked(X):
    return np.maximum(6 * (X - BEST), 2 * (BEST - X)).sum(-1)


def creased(X):
    across = (X - BEST).sum(-1)
    return np.maximum(6 * across, -2 * across) + bowl(X)


def bowl(X):
    return 20 * np.square(X - BEST).sum(-1)


def loss_and_allowance(mean, seed, maximize=False):
    """At a point that is a fifth of the region's width off the optimum in each variable."""
    rng, u = np.random.default_rng(seed), BEST - 0.02
    region = TrustRegion(torch.tensor([[0.0, 0], [1, 1]]).double()).around(u, 0.1)
    X = region.sample(100, rng).repeat(2, 1)
    Y = torch.tensor(mean(X.numpy()) + 0.05 * rng.standard_normal(len(X)))[:, None]
    model = TrustRegionGP(X, -Y if maximize else Y, region=region, maximize=maximize)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return mean(u), kink_loss(Merit(region.cube, region.ellipsoid, True, model, maximize), u, 0.05)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mean", [kinked, creased])
def test_the_allowance_is_about_the_true_loss(mean, seed):
    loss, allowance = loss_and_allowance(mean, seed, maximize=seed == 1)
    assert 0.7 * loss < allowance < 2 * loss


@pytest.mark.parametrize("seed", range(3))
def test_a_bowl_gets_next_to_none(seed):
    loss, allowance = loss_and_allowance(bowl, seed)
    assert allowance < loss / 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_gap_holds_at_a_kink(seed):
    def simulate(X, rng, n):
        return kinked(X)[:, None] + rng.standard_normal((len(X), n))

    result = minimize(simulate, [(0, 1)] * 2, 10**4, seed=seed, vectorized=True)
    assert kinked(result.x) <= result.local_gap < 5 * kinked(result.x) + 0.05
