"""Spaces, observations and the simple allocation rules."""

import itertools
import statistics

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_ext import Observations, Space
from botorch_ext.allocation import equal_allocation, ocba


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (2, 3), (4, 5)],
        np.array([(0, 1), (2, 3), (4, 5)]),
        np.array([[0, 2, 4], [1, 3, 5]]),
        torch.tensor([[0.0, 2, 4], [1, 3, 5]]),
    ],
)
def test_forms_of_bounds(bounds):
    assert (Space(bounds).lower.tolist(), Space(bounds).upper.tolist()) == ([0, 2, 4], [1, 3, 5])


def test_two_by_two_bounds():
    assert Space([(0, 1), (2, 3)]).upper.tolist() == [1, 3]
    assert Space(torch.tensor([[0, 1], [2, 3]])).upper.tolist() == [2, 3]
    with pytest.raises(ValueError, match=r"\[\(0.0, 1.0\), \(2.0, 3.0\)\].*torch.tensor"):
        Space(np.array([[0, 1], [2, 3]]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [(1, 0)]}, "`bounds` of variable 0.*reversed.*low one first"),
        ({"bounds": [(0, None)]}, "`bounds` of variable 0.*two numbers"),
        ({"bounds": (0, 1)}, r"`bounds` must be .*\(low, high\) pairs"),
        ({"bounds": [(0.2, 0.8)], "integer": True}, "hold no integer"),
        ({"bounds": [(0, 1)], "integer": [1]}, "`integer`.*from 0 to 0"),
        ({"bounds": [(0, 1)], "feasible": True}, "`feasible` must be a function"),
    ],
)
def test_bad_spaces(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Space(**arguments)


@given(
    st.lists(
        st.tuples(st.integers(-5, 5), st.integers(0, 4), st.booleans()), min_size=1, max_size=3
    ),
    st.integers(1, 40),
)
def test_samples_are_distinct_feasible_and_as_many_as_there_can_be(variables, n):
    lowest = sum(low for low, _, _ in variables)
    bounds = [(low, low + width) for low, width, _ in variables]
    space = Space(bounds, [whole for *_, whole in variables], lambda x: x.sum() <= lowest + 3)
    X = space.sample(n, rng=0)
    assert X.dtype == (np.int64 if space.integer.all() else np.float64)
    assert all(low <= v <= high for x in X for v, (low, high) in zip(x, bounds, strict=True))
    assert (X.sum(-1) <= lowest + 3).all()
    assert (X[:, space.integer] % 1 == 0).all()
    if all(whole or not width for _, width, whole in variables):
        grid = itertools.product(*(range(low, high + 1) for low, high in bounds))
        n = min(n, sum(sum(x) <= lowest + 3 for x in grid))
    assert len(np.unique(X, axis=0)) == len(X) == n


def test_a_lone_feasible_integer_point_is_found():
    space = Space([(0, 59)] * 2, integer=True, feasible=lambda x: x[0] == 17 and x[1] == 53)
    assert space.sample(5, rng=0).tolist() == [[17, 53]]


@given(
    st.lists(st.lists(st.floats(-1, 1), min_size=1, max_size=5), min_size=2, max_size=6),
    st.sampled_from([0.0, 1e9]),
)
def test_running_moments_match_exact_arithmetic_at_any_offset(parts, offset):
    observations, everything = Observations(1), [offset + v for part in parts for v in part]
    for part in parts:
        observations.add([0.0], [offset + v for v in part])
    assert observations.values([-0.0]).tolist() == everything
    assert observations.mean[0] == pytest.approx(statistics.fmean(everything), abs=1e-6)
    assert observations.variance[0] == pytest.approx(statistics.variance(everything), abs=1e-6)


def test_equal_outputs_have_exactly_no_variance():
    observations = Observations(1)
    for count in (3, 1, 7):
        observations.add(0.5, [0.1] * count)
    assert (observations.mean[0], observations.variance[0], observations.count[0]) == (0.1, 0, 11)


def test_sites_failures_and_copies():
    observations = Observations(2)
    for i in range(40):
        observations.add(np.array([i, 1]), [] if i == 3 else [i], failures=2 * (i == 3))
    twin = observations.copy()
    twin.add([0.0, 1.0], [5])
    assert (len(observations), observations.replications, twin.replications) == (40, 41, 42)
    assert observations.values([0, 1]).tolist() == [0]
    assert np.isnan(observations.mean).nonzero()[0].tolist() == [3]
    assert (observations.index([39.0, 1.0]), observations.index([0, 0])) == (39, None)


@pytest.mark.parametrize(
    ("x", "values", "message"),
    [([0], [np.nan], "`values`.*`failures`"), ([0, 1], [1], "`x`"), ([0], ["1"], "`values`")],
)
def test_bad_observations_change_nothing(x, values, message):
    observations = Observations(1)
    with pytest.raises(ValueError, match=message):
        observations.add(x, values)
    assert not len(observations)


def test_ocba_approaches_the_published_ratios():
    mean, sd = np.array([1.0, 1.5, 2.0, 4.0]), np.array([1.0, 2.0, 0.5, 3.0])
    total = 3 + ocba(mean, sd**2, [3] * 4, 10**7, maximize=False)
    weights = (sd[1:] / (mean[1:] - 1)) ** 2
    assert total[1:] / total[1] == pytest.approx(weights / weights[0], rel=1e-4)
    assert total[0] == pytest.approx(sd[0] * np.hypot.reduce(total[1:] / sd[1:]), rel=1e-4)


def test_ocba_subtracts_what_sites_have():
    assert ocba([0, 1, 1], [1, 1, 1], [0, 500, 0], 24, maximize=False).tolist() == [14, 0, 10]


def test_tied_means_share_the_budget():
    assert ocba([1, 1, 5], [1, 1, 1], [2, 2, 2], 10, maximize=False).tolist() == [5, 5, 0]
    assert ocba([1, 1], [0, 0], [2, 2], 10, maximize=True).tolist() == [5, 5]


@given(
    st.lists(
        st.tuples(st.floats(-1e9, 1e9), st.floats(0, 1e9), st.integers(0, 50)),
        min_size=1,
        max_size=8,
    ),
    st.integers(0, 1000),
)
def test_allocations_are_whole_and_sum_to_the_budget(sites, budget):
    mean, variance, count = map(np.array, zip(*sites, strict=True))
    lowest, even = (
        ocba(mean, variance, count, budget, maximize=False),
        equal_allocation(count, budget),
    )
    assert (lowest == ocba(-mean, variance, count, budget, maximize=True)).all()
    for added in (lowest, even):
        assert (added.dtype, added.sum(), added.min() >= 0) == (np.int64, budget, True)
    assert ((count + even)[even > 0] <= (count + even).min() + 1).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"variance": [1, -1]}, "`variance` must be at least 0"),
        ({"variance": [1, np.nan]}, "`variance` holds NaN.*two replications"),
        ({"count": [1]}, "`count` needs one entry for each of the 2"),
        ({"budget": -1}, "`budget`"),
    ],
)
def test_bad_allocation_arguments(change, message):
    arguments = {"mean": [0, 1], "variance": [1, 1], "count": [2, 2], "budget": 5, **change}
    with pytest.raises(ValueError, match=message):
        ocba(**arguments, maximize=False)


@given(st.lists(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=5), min_size=1, max_size=5))
def test_the_shape_of_outputs_does_not_depend_on_their_parts(parts):
    data, values = Observations(1), np.concatenate(parts)
    for part in parts:
        data.add([0], part)
    expected = values.min(), values.max(), ((values - values.mean()) ** 3).sum()
    assert np.ravel(data.shape()) == pytest.approx(expected, abs=1e-3)
