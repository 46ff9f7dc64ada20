"""`auto` on what real simulators do: walls, cliffs, rare events and many variables."""

import shutil
import zlib
from collections import Counter

import numpy as np
import pytest
import torch
from helpers import DATA

from botorch_ext import Observations, Optimizer, Space, minimize, read_journal
from botorch_ext.methods.shared.candidates import along_axes

SQUARE = [(0, 1)] * 2


def own_noise(x, rng):
    """A normal draw that common random numbers do not cancel."""
    return np.random.default_rng([zlib.crc32(x.tobytes()), rng.integers(2**62)]).normal()


def bowl(x, rng):
    return ((x - 0.3) ** 2).sum() + 0.1 * own_noise(x, rng)


@pytest.mark.parametrize("seed", range(2))
def test_walls_at_the_bounds(seed):
    prices = np.array([1.0, 0.25, 4.0])
    result = minimize(
        lambda x, rng: (rng.exponential(1 / (x - 1)) + prices * x).sum(),
        [(1.001, 10)] * 3,
        1500,
        seed=seed,
    )
    assert (1 / (result.x - 1) + prices * result.x).sum() < 12.25 + 0.15
    assert np.ptp(result.interval) < 1.5


@pytest.mark.parametrize("beyond", [np.nan, 1e10])
def test_an_optimum_on_the_edge_of_failures_or_penalties(beyond):
    def output(x, rng):
        return beyond if x.sum() > 1 else (x[0] - x[1]) ** 2 - x.sum() + 0.05 * own_noise(x, rng)

    result = minimize(output, SQUARE, 600, on_error="skip")
    assert 0 <= 1 - result.x.sum() + (result.x[0] - result.x[1]) ** 2 < 0.03
    data = result.observations
    assert (data.count + data.failures)[data.X.sum(-1) > 1].sum() < 200


def test_a_cost_that_is_constant_over_part_of_the_box():
    def cost(x, rng):
        used = min(demand := rng.uniform(30, 70), x[0])
        return 0.1 * used + 0.1 * (x[0] - used) + 3 * (demand - used)

    result = minimize(cost, [(30, 150)], 1000)
    assert 64 < result.x[0] < 75
    truth = 0.1 * result.x[0] + 3 * max(0, 70 - result.x[0]) ** 2 / 80
    assert result.interval[0] <= truth <= result.interval[1]


def test_the_mean_is_optimised_and_not_the_median():
    result = minimize(
        lambda x, rng: 10 * x[0] + 600 * (rng.random() < 0.05 * (1 - x[0])), [(0, 1)], 2000
    )
    assert result.x[0] > 0.8


def test_forty_variables_half_of_them_best_on_a_bound():
    centre = np.tile([0.3, 1.2], 20)
    result = minimize(
        lambda x, rng: ((x - centre) ** 2).sum() + 0.1 * own_noise(x, rng), [(0, 1)] * 40, 900
    )
    assert ((result.x - centre) ** 2).sum() - 20 * 0.04 < 0.1  # a random point is 16 behind


def test_too_many_variables_are_refused_at_once():
    with pytest.raises(ValueError, match="at most 1,000 variables"):
        minimize(pytest.fail, [(0, 1)] * 1001, 10**5)


def test_a_huge_budget_starts_small():
    result = minimize(bowl, SQUARE, 10**9, callback=lambda r: r.replications > 600)
    assert result.replications < 1000
    assert ((result.x - 0.3) ** 2).sum() < 0.01


def test_common_random_numbers_are_used_unless_refused():
    def loud(x, rng):
        return ((x - 0.3) ** 2).sum() + 30 * rng.normal()

    result = minimize(loud, SQUARE, 400)
    assert ((result.x - 0.3) ** 2).sum() < 1e-4
    # Sites that share streams share their luck, so the interval counts streams.
    data = result.observations
    streams = len(np.unique(np.concatenate([data.streams(x) for x in data.X])))
    assert np.ptp(result.interval) > 0.8 * 2 * 1.96 * 30 / np.sqrt(streams)
    assert result.model.noise_correlation(torch.tensor(data.X[:2]))[0, 1] > 0.999
    apart = minimize(loud, SQUARE, 100, options={"common_random_numbers": False}).observations
    values = np.concatenate([apart.values(x) - ((x - 0.3) ** 2).sum() for x in apart.X])
    assert len(np.unique(values.round(6))) == 100


def test_ask_and_tell_hands_out_the_streams_that_minimize_uses():
    optimizer, uses = Optimizer(SQUARE, 60, maximize=False, seed=4), Counter()
    while not optimizer.done:
        for request in optimizer.ask():
            uses.update(request.streams)
            first, *rest = (bowl(request.x, rng) for rng in request.generators())
            optimizer.tell(request.x, [first])
            if rest:
                assert optimizer.pending[0].streams == request.streams[1:]
                optimizer.tell(request.x, rest)
    assert max(uses.values()) > 3
    ours, theirs = optimizer.result(), minimize(bowl, SQUARE, 60, seed=4)
    assert (ours.x.tolist(), ours.interval) == (theirs.x.tolist(), theirs.interval)


def test_an_old_journal_keeps_a_stream_for_each_site(tmp_path):
    path = shutil.copy(DATA / "journal-v1.jsonl", tmp_path / "run.jsonl")
    space, given = Space([(0, 5), (0, 1)], [0], lambda x: x[0] + x[1] < 5), Observations(2)
    given.add([2, 0.5], [1.25, 0.75])
    minimize(lambda x, rng: rng.random(), space, 70, seed=3, observations=given, journal=path)
    data = read_journal(path)
    assert all((data.streams(x) == -1).all() for x in data.X)
    assert len(np.unique(np.concatenate([data.values(x) for x in data.X]))) == data.count.sum()


def test_planning_runs_on_one_thread_and_restores_the_rest():
    seen = set()
    space = Space(SQUARE, feasible=lambda x: seen.add(torch.get_num_threads()) or True)
    torch.set_num_threads(2)
    try:
        optimizer = Optimizer(space, 50, maximize=False)
        seen.clear()
        optimizer.ask()
        assert (seen, torch.get_num_threads()) == ({1}, 2)
    finally:
        torch.set_num_threads(1)


def test_candidates_along_the_axes_move_one_variable_over_its_range_and_keep_the_rules():
    space = Space([(0, 1), (0, 9), (-5, 5)], integer=[1], feasible=lambda x: x[2] < 4)
    run, x = Optimizer(space, 50, maximize=False)._study.run, np.array([0.5, 3, 0])
    X = along_axes(run, x, 300)
    assert ((x != X).sum(-1) <= 1).all()
    assert space.contains(X).all()
    np.testing.assert_allclose([X.min(0), X.max(0)], [[0, 0, -5], [1, 9, 4]], atol=0.3)


def test_candidates_along_the_axes_ask_a_strict_rule_only_about_themselves():
    asked = []
    space = Space([(0, 1)] * 3, feasible=lambda x: asked.append(x) or x.sum() < 0.3)
    run = Optimizer(space, 50, maximize=False)._study.run
    asked.clear()
    assert len(along_axes(run, np.full(3, 0.02), 100)) > 15
    assert len(asked) <= 100
