"""Under `auto`, earlier data help, and a drift of the outputs is found and taken out."""

import itertools
import pickle
import re
import zlib

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_ext import Estimate, Observations, Optimizer, minimize
from botorch_ext.inference.drift import Information
from botorch_ext.inference.earlier import Groups
from botorch_ext.models.data import Rows
from botorch_ext.timeline import Drift, Timeline

SQUARE = [(0, 1)] * 2


def bowl(x):
    return 4 * np.square(x - np.array([0.3, 0.6])).sum(-1)


def noise(x, rng):
    """Standard normal, and not cancelled by shared streams."""
    return np.random.default_rng([rng.integers(2**62), zlib.crc32(x.tobytes())]).normal()


def earlier(X, sd=1.0, repeats=1):
    data, rng = Observations(2), np.random.default_rng(0)
    for x in X:
        data.add(x, bowl(x) + sd * rng.normal(size=repeats))
    return data


def spread(n):
    return np.random.default_rng(1).random((n, 2))


def pooled(response, sd):
    """The leaders' sites, means and sizes, for 4,000 single outputs."""
    X, one = spread(4000), np.ones(4000)
    y = response(X) + sd * np.random.default_rng(2).normal(size=4000)
    groups, rows = Groups.of(X, one, 100, True), Rows.single(torch.tensor(X), torch.tensor(y))
    rows = groups.pooled(rows, np.arange(4000), one > 0, sd**2).take(np.unique(groups.leader))
    return (column.numpy() for column in rows[:3])


def test_pooled_cells_have_the_error_that_their_sizes_imply():
    X, mean, size = pooled(lambda X: 50 * bowl(X), 0.1)
    assert len(X) == 100
    assert size.sum() == 4000
    assert 0.8 < np.sqrt(np.mean((mean - 50 * bowl(X)) ** 2 * size)) / 0.1 < 1.2


def test_ripples_are_not_pooled_as_if_they_were_noise():
    _, _, size = pooled(lambda X: np.sin(90 * X).sum(-1), 0.1)
    assert (size == 1).all()


def test_many_earlier_rows_reach_the_model_and_leave_the_budget_to_the_search():
    given = {"observations": earlier(spread(2000)), "options": {"batch_size": 6}}
    result = minimize(lambda x, rng: bowl(x) + noise(x, rng), SQUARE, 60, **given)
    assert result.local_model.cells.size.sum() > 1500
    assert len(result.observations) > 2000 + 15
    assert bowl(result.x) < 0.01
    assert not result.caveats


def test_earlier_rows_in_one_corner_do_not_replace_the_design():
    def first(X):
        data = None if X is None else earlier(X)
        return len(Optimizer(SQUARE, 300, maximize=False, observations=data).ask())

    assert first(0.1 * spread(150)) >= first(None) - 3 > 2 * first(spread(500))


@pytest.mark.slow
def test_earlier_repeats_do_not_hide_that_streams_cancel_the_noise():
    data = earlier(spread(300), repeats=10)
    result = minimize(lambda x, rng: bowl(x) + rng.normal(), SQUARE, 150, observations=data)
    assert bowl(result.x) < 1e-5


def test_the_likelihood_of_a_drift_is_that_of_a_normal_model():
    rng = np.random.default_rng(0)
    T = rng.normal(size=(30, 1))
    y = 2 * T[:, 0] + rng.normal(size=30)
    ratio, slopes, covariance = Information(y @ T, T.T @ T).fit()
    prior = 1 / (1 / covariance[0, 0] - (T.T @ T)[0, 0])
    marginal = np.eye(30) + prior * T @ T.T
    expected = stats.multivariate_normal(cov=marginal).logpdf(y) - stats.norm.logpdf(y).sum()
    assert ratio == pytest.approx(expected)
    assert slopes == pytest.approx(prior * T.T @ np.linalg.solve(marginal, y))


def test_only_the_output_that_drifts_is_changed():
    timeline = Timeline()
    timeline.drifts = {"wait": Drift(np.zeros(1), np.array([0.5]), np.zeros((1, 1)), 10.0)}
    values = [{"cost": 1.0, "wait": Estimate(2.0, 0.1)}, {"cost": 1.0, "wait": 9.0}]
    expected = [{"cost": 1.0, "wait": Estimate(7.0, 0.1)}, {"cost": 1.0, "wait": 8.0}]
    assert timeline.steadied(values, [0, 12]) == expected


def drifting(curve, draw, budget):
    """A simulator, and the list of what it has returned."""
    clock, returned = itertools.count(), []

    def simulate(x, rng):
        returned.append(bowl(x) + curve(next(clock) / budget) + 0.1 * draw(x, rng))
        return returned[-1]

    return simulate, returned


def moment(caveat):
    return int(re.search(r"around replication (\d+)", caveat)[1])


@pytest.mark.parametrize(
    ("curve", "draw", "is_common", "way"),
    [
        (lambda s: s, noise, True, "upwards"),
        (lambda s: -s * s, lambda x, rng: rng.normal(), True, "downwards"),
        (lambda s: 1 - np.exp(-2 * s), noise, False, "upwards"),
    ],
)
def test_a_drift_is_named_and_does_not_choose_the_answer(curve, draw, is_common, way):
    (simulate, returned), start = drifting(curve, draw, 250), np.array([0.55, 0.6])
    options = {"common_random_numbers": is_common}
    result = minimize(simulate, SQUARE, 250, x0=start, options=options)
    (caveat,) = result.caveats
    assert f"drifted {way}" in caveat
    assert bowl(result.x) < 0.01
    assert result.mean == pytest.approx(bowl(result.x) + curve(moment(caveat) / 250), abs=0.07)
    assert result.improvement.mean == pytest.approx(bowl(start) - bowl(result.x), abs=0.12)
    data = pickle.loads(pickle.dumps(result)).observations
    assert sorted(np.concatenate([data.values(x) for x in data.X])) == sorted(returned)


@pytest.mark.slow
def test_a_limited_output_may_drift_and_a_journal_replays_that(tmp_path):
    clock = itertools.count()

    def simulate(x, rng):
        wait = x[0] + 0.5 * next(clock) / 300 + 0.05 * noise(x, rng)
        return {"cost": -x[0] + 0.05 * rng.normal(), "wait": wait}

    aims = {"objective": "cost", "subject_to": {"wait": (None, 1.0)}, "journal": tmp_path / "run"}
    result, again = (minimize(simulate, [(0, 1)], 300, **aims) for _ in range(2))
    (caveat,) = result.caveats
    assert "'wait' drifted upwards" in caveat
    assert 0.9 < result.x[0] + 0.5 * moment(caveat) / 300 < 1.0
    assert (again.x, again.mean, again.caveats) == (result.x, result.mean, result.caveats)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [12, 13])
def test_steps_that_surprise_the_model_are_no_drift(seed):
    def stairs(x, rng):
        return np.floor(10 * np.abs(x - 0.4)).sum() + 0.1 * rng.normal()

    assert not minimize(stairs, [(0, 1)] * 3, 250, seed=seed).caveats


@pytest.mark.slow
def test_neither_a_sharp_optimum_nor_biased_earlier_data_is_a_drift():
    def cusp(x, rng):
        return np.abs(x - 0.37).sum() ** 0.5 + 0.01 * noise(x, rng)

    assert not minimize(cusp, SQUARE, 300).caveats
    data = earlier(spread(100), 0.2)
    result = minimize(
        lambda x, rng: bowl(x) + 0.3 + 0.2 * noise(x, rng), SQUARE, 150, observations=data
    )
    assert not result.caveats
