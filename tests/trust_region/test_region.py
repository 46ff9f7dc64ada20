"""`TrustRegion`, and the count of replications that goes with it."""

import pickle

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from helpers import close, fit, tensor

from botorch_ext import Categorical, Integer, Linear, Real, Space
from botorch_ext.allocation import region_replications
from botorch_ext.models import StochasticKrigingGP, TrustRegionGP
from botorch_ext.trust_region import TrustRegion

SQUARE = tensor([[0, 0], [1, 1]])
BEST = tensor([0.3, 0.6])


def bowl(X):
    return 10 * (X - BEST).square().sum(-1, keepdim=True)


def valley(X):
    return (100 * (X[:, 0] - X[:, 1]) ** 2 + (X.sum(-1) - 1) ** 2)[:, None]


def local(X, Y, region):
    return TrustRegionGP(X, Y, region=region)


def search(mean, sd, rounds=10, bounds=SQUARE, maximize=False, make=local, **terms):
    """The last region of a plain loop, with noise of standard deviation `sd`."""
    region, rng = TrustRegion(bounds), np.random.default_rng(0)
    X = region.sample(16, rng).repeat(2, 1)
    noise = tensor(rng.normal(0, sd, (1000, 1))) * (-1 if maximize else 1)
    for _ in range(rounds):
        model = fit(make(X, mean(X) + noise[: len(X)], region))
        region = region.update(model, maximize, **terms)
        X = torch.cat([X, region.sample(6, rng).repeat(2, 1)])
    return region


def test_a_new_region_is_the_whole_space():
    bounds = tensor([[10, -3], [20, 5]])
    region = TrustRegion(bounds)
    close(region.bounds, bounds)
    close(region.center, [15, 1])
    close(region.covariance, torch.diag(tensor([100, 64]) / 12))
    strata = ((region.sample(10, 0) - bounds[0]) / (bounds[1] - bounds[0]) * 10).floor()
    assert strata.sort(0).values.T.tolist() == [[*range(10)]] * 2


def test_its_draws_have_its_covariance_and_whitening_gives_them_that_of_the_cube():
    region = search(valley, 0.001, 8)
    X = torch.cat([region.sample(100, seed) for seed in range(40)])
    root = torch.linalg.cholesky(region.covariance)
    z = torch.linalg.solve(root, (X - region.center).T)
    close(z.mean(-1), [0, 0], 0.06)
    close(z.cov(), torch.eye(2), 0.15)
    whitened = region.whitening()(X)
    close(12 * (whitened - 0.5).square().sum(-1), z.square().sum(0), 1e-6)


def test_it_takes_the_shape_of_a_valley():
    region = search(valley, 0.001, 12)
    variances, axes = torch.linalg.eigh(region.covariance)
    close(region.center, [0.5, 0.5], 0.01)
    close(axes[:, 1].abs(), [0.5**0.5] * 2, 0.05)
    assert 5 < (variances[1] / variances[0]).sqrt() < 20  # the response's own ratio is 10


def test_it_closes_in_as_far_as_the_noise_allows():
    quiet, loud = (search(bowl, sd, 12) for sd in (1e-3, 0.5))
    close(quiet.center, BEST, 2e-3)
    close(loud.center, BEST, 0.08)
    # A parabola is fitted exactly at any width. It takes a cusp to make a region shrink.
    quiet, loud = (search(lambda X: bowl(X).sqrt(), sd, 12) for sd in (1e-3, 0.5))
    assert loud.width > 5 * quiet.width


def test_units_and_direction_change_nothing():
    low, width = tensor([1e3, -2e-3]), tensor([50, 1e-2])
    plain = search(bowl, 0.1, 4)
    other = search(
        lambda X: 7 - 1e4 * bowl((X - low) / width), 1e3, 4, low + width * SQUARE, maximize=True
    )
    close((other.center - low) / width, plain.center, 1e-4)
    close(other.covariance / width.outer(width), plain.covariance, 1e-5)


@pytest.mark.filterwarnings(
    "ignore"
)  # the stock model warns of inputs that fill little of the cube
@pytest.mark.parametrize("kind", [SingleTaskGP, StochasticKrigingGP])
def test_any_gaussian_model_serves(kind):
    close(search(bowl, 0.05, 5, make=lambda X, Y, region: kind(X, Y)).center, BEST, 0.05)


def test_a_constraint_holds_the_centre_on_its_edge():
    X = TrustRegion(SQUARE).sample(30, 0)
    limit = fit(StochasticKrigingGP(X, X.sum(-1, keepdim=True), torch.full((30, 1), 1e-8).double()))
    close(search(bowl, 0.01, constraints=[(limit, 1.3, None)]).center, [0.5, 0.8], 0.03)


def test_it_keeps_to_a_space():
    variables = {"a": Integer(0, 20), "b": Integer(0, 20), "c": Real(1e-4, 10, log=True)}
    space = Space(
        variables | {"rule": Categorical(["x", "y", "z"])},
        constraints=[Linear({"a": 1, "b": 1}, high=15)],
    )

    def mean(X):
        a, b, c, rule = X.T[..., None]
        return ((a - 4) ** 2 + (b - 7) ** 2) / 10 + (c.log10() + 2) ** 2 + 2.0 * (rule != 1)

    region = search(mean, 0.01, 16, space)
    assert space.contains(region.sample(50, 0).numpy()).all()
    close(region.center, [4, 7, 0.01, 1], 2e-3)


def test_it_is_immutable_and_survives_a_pickle():
    region = search(bowl, 0.1, 2, Space(SQUARE, feasible=lambda x: x[0] < 0.8))
    center, opened = region.center, pickle.loads(pickle.dumps(region))
    close(opened.sample(20, 1), region.sample(20, 1))
    close(opened.update(opened.model, False).bounds, region.update(region.model, False).bounds)
    region.center.zero_()
    close(region.center, center)
    with pytest.raises(AttributeError, match="immutable"):
        region.center = center


def test_its_tensors_are_like_its_bounds():
    region = TrustRegion(SQUARE.float()).around([0.5, 0.5])
    tensors = region.center, region.bounds, region.covariance, region.sample(3)
    assert {t.dtype for t in tensors} == {torch.float32}
    assert region.to(torch.float64).center.dtype == torch.float64


def test_bad_input_is_named():
    region = TrustRegion(SQUARE)
    with pytest.raises(ValueError, match="within the space"):
        region.around([0.5, 2])
    with pytest.raises(ValueError, match="finite"):
        TrustRegion([(0, np.inf)])
    with pytest.raises(ValueError, match="has 2 variables"):
        TrustRegionGP(torch.rand(5, 3).double(), torch.rand(5, 1).double(), region=region)
    found = search(bowl, 0.1, 2)
    with pytest.raises(ValueError, match="maximize"):
        found.update(found.model, maximize=True)


def test_rounds_grow_with_what_has_been_spent_and_with_the_noise():
    def count(region, spent, **terms):
        return region_replications(region.model, region, spent, **terms)

    quiet, loud = search(bowl, 1e-3, 4), search(bowl, 1.0, 12)
    assert count(quiet, 80_000) == 0.025 * 80_000 / 8
    assert count(loud, 800) >= 0.05 * 800 / 8
    assert count(quiet, 80_000, sites=4) == 2 * count(quiet, 80_000)
    assert (count(quiet, 40), count(loud, 40), count(loud, 40, budget=100)) == (1, 2, 1)
