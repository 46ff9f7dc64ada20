"""`optimality_gap`, against exact draws on a fine grid."""

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import MixedSingleTaskGP, MultiTaskGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Log, Normalize
from helpers import fit, moments, tensor, uniform

from botorch_ext.acquisition import optimality_gap
from botorch_ext.acquisition.gap import ripple_depth
from botorch_ext.models import IntrinsicKrigingGP, StochasticKrigingGP

BOUNDS = tensor([[100.0], [200.0]])
MODELS = {
    "stochastic": StochasticKrigingGP,
    "intrinsic": IntrinsicKrigingGP,
    "stock": lambda X, Y: SingleTaskGP(X, Y, input_transform=Normalize(1)),
}


def wave(X):
    return 50 * torch.sin((X - 100) / 20)


def data(sites, replications, seed=0, sd=5):
    X = (100 + 100 * (torch.arange(sites)[:, None] + uniform(sites, 1, seed=seed)) / sites).repeat(
        replications, 1
    )
    return X, wave(X) + sd * tensor(np.random.default_rng(seed).standard_normal(X.shape))


def range_on_a_grid(model, X, grid, sign=1):
    """Where the bound should lie, from exact draws."""
    best = X[(sign * moments(model, X)[0]).argmax()]
    mean, covariance = moments(model, torch.cat([best[None], grid]))
    rng, dof = np.random.default_rng(0), 2 + len(X.unique(dim=0)) / 10
    errors = rng.multivariate_normal(0 * mean, covariance, 4000, method="eigh")
    draws = sign * mean.numpy() + 1.45 * np.sqrt(dof / rng.chisquare(dof, (4000, 1))) * errors
    # The bound is a quantile of 256 draws, whose level has a standard error of 1.4%.
    return np.quantile(draws.max(-1) - draws[:, 0], [0.91, 0.99])


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_quantile_of_widened_draws_on_a_grid(name, maximize):
    X, Y = data(20, 3)
    model, sign = fit(MODELS[name](X, Y)), 1 if maximize else -1
    low, high = range_on_a_grid(model, X, torch.linspace(100, 200, 500)[:, None], sign)
    assert low < optimality_gap(model, BOUNDS, maximize=maximize) < high


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize(("dtype", "unit"), [(torch.float64, 1e-8), (torch.float32, 1e-6)])
def test_a_stock_model_of_small_outputs_has_a_gap_as_small(dtype, unit):
    X, Y = data(20, 3)
    low, high = range_on_a_grid(
        fit(MODELS["stock"](X, Y)), X, torch.linspace(100, 200, 500)[:, None]
    )
    small = fit(MODELS["stock"](X.to(dtype), (unit * Y).to(dtype)))
    assert low < optimality_gap(small, BOUNDS) / unit < high


def test_sites_on_the_bounds_count_however_those_are_given():
    X = torch.linspace(0.1, 0.7, 15, dtype=torch.float64).repeat(3)[:, None]
    model = fit(StochasticKrigingGP(X, 10 * X + 0.05 * uniform(45, 1)))
    ends = [[0.1], [0.7]]
    for bounds in (ends, tensor(ends), torch.tensor(ends), torch.tensor(ends).double()):
        for maximize in (True, False):  # the best site is the optimum, and the next is 0.43 worse
            assert optimality_gap(model, bounds, maximize=maximize) < 1e-3


def test_sites_beyond_a_narrow_box_do_not_count():
    X = 1e7 + torch.arange(20, dtype=torch.float64).repeat(3)[:, None]
    model = fit(StochasticKrigingGP(X, X - 1e7 + 0.05 * uniform(60, 1)))
    assert optimality_gap(model, [[1e7], [1e7 + 15.5]]) == pytest.approx(0.5, abs=0.05)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("categories", [2, 3])  # the third has never been tried
def test_categories_are_searched_as_such(categories):
    X, Y = data(30, 3)
    X = torch.column_stack([X / 100 - 1, torch.arange(90) % 2])
    model = fit(MixedSingleTaskGP(X, Y + 30 * X[:, 1:], cat_dims=[-1]))
    grid = torch.cartesian_prod(tensor(np.linspace(0, 1, 150)), tensor(range(categories)))
    low, high = range_on_a_grid(model, X, grid)
    assert low < optimality_gap(model, [[0, 0], [1, categories - 1]]) < high


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_models_that_it_cannot_search_are_refused():
    X, Y, task = uniform(20, 1), uniform(20, 1, seed=2), torch.arange(20) % 2
    for model, text in [
        (SingleTaskVariationalGP(X, Y), "variational"),
        (MultiTaskGP(torch.column_stack([X, task]), Y, -1, output_tasks=[0]), "multi-task"),
        (MixedSingleTaskGP(X, Y, cat_dims=[0]), "coded 0, 1, 2"),
    ]:
        with pytest.raises(UnsupportedError, match=text):
            optimality_gap(model, [[0], [1]])


def test_it_covers_the_true_regret():
    covered = 0
    for seed in range(20):
        X, Y = data(12, 2, seed, sd=10)
        model = fit(StochasticKrigingGP(X, Y))
        covered += 50 - wave(X[moments(model, X)[0].argmax()]).item() <= optimality_gap(
            model, BOUNDS
        )
    assert covered >= 18


def test_it_falls_with_data_and_grows_with_confidence_and_with_the_bounds():
    few, many = (fit(StochasticKrigingGP(*data(30, count))) for count in (2, 200))
    state = torch.get_rng_state()
    gaps = [optimality_gap(few, BOUNDS, confidence) for confidence in (0.5, 0.95, 0.9999)]
    assert gaps == sorted(set(gaps))
    assert optimality_gap(many, BOUNDS) < gaps[1] / 3
    assert optimality_gap(many, tensor([[100], [400]])) > 10 * optimality_gap(many, BOUNDS)
    assert torch.equal(state, torch.get_rng_state())


def test_too_few_sites_within_the_bounds_give_no_bound():
    model = fit(StochasticKrigingGP(*data(20, 3)))
    assert optimality_gap(model, tensor([[100], [120]])) == np.inf
    assert optimality_gap(model, tensor([[0], [50]])) == np.inf


def test_a_well_takes_enough_sites_to_have_met_its_like():
    def gap(sites):
        X = torch.linspace(100, 200, sites, dtype=torch.float64).repeat(2)[:, None]
        Y = X / 100 + 20 * torch.exp(-((X - 150) / 6).square()) + 0.05 * uniform(2 * sites, 1)
        return optimality_gap(fit(StochasticKrigingGP(X, Y)), BOUNDS)

    assert gap(41) == np.inf
    assert gap(161) < 0.5


def paired(X, Y):
    """Six noisy replications a site, whose means are exactly `Y`."""
    errors = tensor(np.random.default_rng(0).standard_normal((3 * len(X), 1)))
    return X.repeat(6, 1), Y.repeat(6, 1) + torch.cat([errors, -errors])


def test_a_response_that_noise_hides_gives_no_bound():
    X, _ = data(20, 1)
    assert optimality_gap(fit(StochasticKrigingGP(*paired(X, wave(X) / 1e3))), BOUNDS) == np.inf


@pytest.mark.parametrize("name", ["stochastic", "stock"])
def test_ripples_that_the_sites_show_are_allowed_for(name):
    X, _ = data(60, 1)
    means = wave(X), wave(X) + torch.sin(1e3 * X)
    smooth, rippled = (fit(MODELS[name](*paired(X, Y))) for Y in means)
    assert ripple_depth(smooth) == 0
    assert 1 <= ripple_depth(rippled) < min(3, optimality_gap(rippled, BOUNDS))


def test_bad_arguments_are_named():
    X, Y = data(20, 1)
    model = StochasticKrigingGP(X, Y)
    for arguments, text in [
        ((model, BOUNDS.flip(0)), "lower ones first"),
        ((model, BOUNDS.T), "must be 2 x 1"),
        ((model, BOUNDS, 95), "`confidence`"),
        ((StochasticKrigingGP(X, Y.repeat(1, 2)), BOUNDS), "one output"),
        (
            (SingleTaskGP(X / 200, Y.exp(), outcome_transform=Log()), BOUNDS / 200),
            "Gaussian posterior",
        ),
    ]:
        with pytest.raises(ValueError, match=text):
            optimality_gap(*arguments)
