"""Allocation rules against brute force. Each alternative is judged by a new model on its data."""

import itertools

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from helpers import fit, noisy_rows, uniform
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_ext.allocation import (
    equal_allocation,
    imspe_allocation,
    largest_error_allocation,
    minimax_allocation,
    ocba,
)
from botorch_ext.models import StochasticKrigingGP
from botorch_ext.models.intrinsic import IntrinsicKrigingGP

RULES = [imspe_allocation, minimax_allocation, largest_error_allocation]
GRID = uniform(60, 2, seed=5)
SITES = st.lists(
    st.tuples(st.floats(-1e6, 1e6), st.floats(0, 1e6), st.integers(0, 1000)), min_size=1, max_size=8
)


@pytest.fixture(scope="module", params=[StochasticKrigingGP, IntrinsicKrigingGP])
def case(request):
    """A fitted model of a positive surface, and its sites followed by two new ones."""
    X, Y = noisy_rows(sites=6, replications=[2, 3, 5, 4, 2, 6])
    model = fit(request.param(X, Y + 3))
    return model, torch.cat([X.unique(dim=0), uniform(2, 2, seed=8)])


def variance_after(model, X, added, grid=GRID):
    rows = X.repeat_interleave(torch.as_tensor(added), 0)
    return model.condition_on_observations(rows, rows[:, :1]).posterior(grid).variance[:, 0]


def splits(budget, k):
    return [
        np.bincount(c, minlength=k)
        for c in itertools.combinations_with_replacement(range(k), budget)
    ]


def assert_spends(added, budget, k):
    assert (added.dtype, added.shape, added.sum()) == (np.int64, (k,), budget)
    assert added.min() >= 0


@given(SITES, st.integers(0, 10**6), st.booleans())
def test_plain_rules_spend_the_budget(sites, budget, maximize):
    mean, variance, count = zip(*sites, strict=True)
    assert_spends(ocba(mean, variance, count, budget, maximize=maximize), budget, len(sites))
    added = equal_allocation(count, budget)
    assert_spends(added, budget, len(sites))
    totals = count + added
    assert (totals[added > 0] <= totals.min() + 1).all()


@settings(max_examples=20)
@given(st.integers(0, 10**5), st.integers(1, 8), st.integers(1, 5))
def test_model_rules_spend_the_budget(case, budget, k, blocks):
    model, X = case
    assert_spends(imspe_allocation(model, X[-k:], budget), budget, k)
    for rule in RULES[1:]:
        assert_spends(rule(model, X[-k:], budget, block=budget // blocks + 1), budget, k)


def test_ocba_meets_its_ratios_in_either_direction():
    mean, sd, count = np.array([1.0, 2.0, 2.5, 4.0]), np.array([2.0, 1.0, 3.0, 2.0]), [10, 50, 0, 5]
    added = ocba(mean, sd**2, count, 10**6, maximize=False)
    totals = added + count
    ratios = totals[1:] / (sd[1:] / (mean[1:] - mean[0])) ** 2
    assert ratios == pytest.approx(ratios[0], rel=1e-4)
    assert totals[0] == pytest.approx(sd[0] * np.linalg.norm(totals[1:] / sd[1:]), rel=1e-4)
    assert ocba(-mean, sd**2, count, 10**6, maximize=True).tolist() == added.tolist()


def test_imspe_is_within_rounding_of_brute_force(case):
    model, X = case[0], case[1][[0, 3, 7]]
    before = model.posterior(GRID).variance.mean()
    gains = {tuple(a): before - variance_after(model, X, a).mean() for a in splits(7, 3)}
    found, best = gains[tuple(imspe_allocation(model, X, 7, GRID))], max(gains.values())
    assert found > 0.99 * best > 1.2 * min(gains.values())


def test_imspe_totals_satisfy_equation_23(case):
    model, X = case[0], case[0].train_inputs[0]
    count = np.array([2, 3, 5, 4, 2, 6])
    totals = torch.as_tensor(count + imspe_allocation(model, X, 10_000, GRID))
    with torch.no_grad():
        V, Z, G = model.noise_variance(X)[:, 0], *map(model.inputs, (X, GRID))
        scale = model.outcome_transform.stdvs.item() ** 2
        S = torch.ones(7, 7, dtype=torch.float64)
        S[0, 0], S[1:, 1:] = 0, scale * model.covar_module(Z).to_dense() + (V / totals).diag()
        v = torch.cat([G[:, :1].mT ** 0, scale * model.covar_module(Z, G).to_dense()])
    shares = (V * (S.inverse() @ v @ v.mT @ S.inverse()).diagonal()[1:]).sqrt()
    assert (totals - totals.sum() * shares / shares.sum()).abs().max() < 1.1


@pytest.mark.parametrize("floor", [0.0, 3.0, np.inf])
def test_minimax_blocks_equal_brute_force(case, floor):
    model, X = case
    magnitude = model.posterior(GRID).mean[:, 0].abs().clamp(min(floor, 1e9))
    added, blocks = np.zeros(8, dtype=int), 3 * np.eye(8, dtype=int)
    for budget in (3, 6, 9):
        worst = [(variance_after(model, X, added + b) / magnitude**2).max() for b in blocks]
        added += blocks[int(torch.stack(worst).argmin())]
        found = minimax_allocation(model, X, budget, GRID, block=3, floor=floor)
        assert found.tolist() == added.tolist()


def test_largest_error_blocks_equal_brute_force(case):
    model, X = case
    posterior = model.posterior(X)
    added, variance = np.zeros(8, dtype=int), posterior.variance[:, 0]
    for _ in range(5):
        added[int((variance / posterior.mean[:, 0] ** 2).argmax())] += 4
        variance = variance_after(model, X, added, X)
    assert largest_error_allocation(model, X, 20, block=4).tolist() == added.tolist()
    assert largest_error_allocation(model, X, 20).max() == 20


@pytest.mark.parametrize("rule", RULES)
def test_without_noise_a_new_site_is_what_helps(rule):
    X = torch.tensor([[0.0], [0.1], [1.0], [0.55]])
    model = StochasticKrigingGP(X[:3], 1 + X[:3], torch.zeros(3, 1))
    assert rule(model, X, 5)[3] >= 1


@pytest.mark.parametrize("rule", RULES)
def test_bad_arguments(rule):
    X, Y = noisy_rows(sites=4)
    model = StochasticKrigingGP(X, Y)
    with pytest.raises(TypeError, match="StochasticKrigingGP"):
        rule(SingleTaskGP(X, Y), X, 5)
    for points, budget, name in ((X[:, :1], 5, "X"), (X * np.nan, 5, "X"), (X, 1.5, "budget")):
        with pytest.raises(ValueError, match=f"`{name}`"):
            rule(model, points, budget)
