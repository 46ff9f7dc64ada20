"""`auto` finds other basins, lists them, and claims only what its sites have shown."""

import math
import pickle
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_ext import Categorical, Optimizer, maximize, minimize
from botorch_ext.linalg.support import spread_sites
from botorch_ext.methods.auto.leads import low_and_far, trend_bottom

LINE = [(-1.5, 1.5)]


def apart(x, rng):
    """A standard normal draw that shared streams do not cancel."""
    key = zlib.crc32(repr(dict(x) if isinstance(x, dict) else x.tolist()).encode())
    return np.random.default_rng([key, int(rng.integers(2**62))]).normal()


def noisy(mean, sd):
    return lambda x, rng: mean(x) + sd * apart(x, rng)


def double_well(x):
    return (x[0] ** 2 - 1) ** 2 + 0.2 * x[0]


def bowl(x):
    return 10 * np.square(x - 0.3).sum()


def two_basins(x):
    return -np.exp(-np.square(x - 0.3).sum() / 0.18) - 1.5 * np.exp(
        -np.square(x - 0.75).sum() / 0.08
    )


def why(result):
    (text,) = [one for one in result.caveats if one.startswith("`gap` is infinite, because")]
    assert result.gap == math.inf
    assert math.isnan(result.gap_scope)
    assert "finite" in text.partition(". ")[2]
    return text


@pytest.fixture(scope="module")
def wells():
    return minimize(noisy(double_well, 0.05), LINE, 1000)


def test_both_optima_are_listed_best_first_with_true_intervals(wells):
    best, second = wells.basins
    assert (best.x, best.mean, best.interval) == (wells.x, wells.mean, wells.interval)
    roots = np.sort(np.roots([4, 0, -4, 0.2]))
    assert [best.x[0], second.x[0]] == pytest.approx(roots[[0, 2]], abs=0.08)
    assert second.interval[0] < double_well(second.x) < second.interval[1]
    assert "2 optima, and the runner-up has" in repr(wells)
    assert pickle.loads(pickle.dumps(wells)).basins[1].mean == second.mean


def test_the_gap_is_finite_once_starts_stop_finding_optima_and_states_its_scope(wells):
    lowest = double_well(np.sort(np.roots([4, 0, -4, 0.2])))
    assert double_well(wells.x) - lowest <= wells.local_gap <= wells.gap < 0.1
    distances = np.abs(np.linspace(-1.5, 1.5, 2000) - wells.observations.X).min(0)
    assert (distances < 1.5 * wells.gap_scope).mean() == pytest.approx(0.95, abs=0.04)


def test_a_maximum_has_basins_too_and_a_finished_journal_keeps_them(tmp_path):
    arguments = noisy(lambda x: -double_well([x["a"]]), 0.05), {"a": LINE[0]}, 300
    first, again = (maximize(*arguments, journal=tmp_path / "run.jsonl") for _ in range(2))
    assert [round(one.x["a"]) for one in first.basins] == [-1, 1]
    assert first.basins[0].mean > first.basins[1].mean
    assert (again.basins, again.local_gap, again.caveats) == (
        first.basins,
        first.local_gap,
        first.caveats,
    )


def test_a_bowl_has_one_basin_and_a_finite_gap_and_other_methods_list_their_answer():
    result = minimize(noisy(bowl, 0.3), [(0, 1)] * 2, 400)
    assert len(result.basins) == 1
    assert bowl(result.x) <= result.local_gap <= result.gap < 0.3
    assert not result.caveats
    other = minimize(noisy(bowl, 0.3), [(0, 1)], 40, "random")
    assert [one.mean for one in other.basins] == [other.mean]


def test_an_optimum_that_breaks_a_limit_is_neither_the_answer_nor_listed():
    def simulate(x, rng):
        return {"cost": noisy(double_well, 0.05)(x, rng), "risk": -x[0] + 0.05 * rng.normal()}

    result = minimize(simulate, LINE, 400, objective="cost", subject_to={"risk": (None, 0)})
    assert result.x[0] == pytest.approx(1, abs=0.1)
    assert all(one.x[0] > -0.05 for one in result.basins)


def test_a_deterministic_run_explores_before_it_ends_and_repeats_nothing():
    result = minimize(lambda x, rng: double_well(x), LINE, 400, options={"deterministic": True})
    assert [round(one.x[0]) for one in result.basins] == [-1, 1]
    assert (result.observations.count > 1).sum() <= 3  # the design's, which look for noise


def test_a_local_scope_stops_on_the_local_gap_even_in_an_unbounded_space():
    space, aims = [(-np.inf, np.inf)] * 2, {"x0": [1.0, 1.0], "tolerance": 0.1}
    result = minimize(noisy(bowl, 0.3), space, 5000, scope="local", **aims)
    assert (result.stop_reason, result.scope) == ("tolerance", "local")
    assert bowl(result.x) <= result.local_gap <= 0.1
    assert "unbounded" in why(result)
    assert "local tolerance of 0.1 is met" in repr(result)
    with pytest.raises(ValueError, match='scope="local"'):
        minimize(noisy(bowl, 0.3), space, 5000, **aims)


def test_a_journal_goes_on_under_another_scope(tmp_path):
    arguments = noisy(double_well, 0.05), LINE, 1500
    aims = {"tolerance": 0.05, "journal": tmp_path / "run.jsonl"}
    local, whole = minimize(*arguments, scope="local", **aims), minimize(*arguments, **aims)
    assert (len(local.basins), len(whole.basins)) == (1, 2)
    assert whole.stop_reason == "tolerance"
    assert whole.replications > local.replications


def test_a_scope_is_checked_and_never_ignored():
    with pytest.raises(ValueError, match='"global" or "local"'):
        Optimizer(LINE, 100, maximize=False, scope="near")
    with pytest.raises(ValueError, match=r"cannot take a local `scope`.*auto"):
        Optimizer(LINE, 100, maximize=False, method="random", scope="local")


def test_a_combination_that_never_ran_keeps_the_gap_infinite():
    space = {name: Categorical(range(5)) for name in "pqr"}
    assert "never ran" in why(minimize(noisy(lambda x: sum(x.values()), 0.1), space, 100))


def test_few_sites_keep_the_gap_infinite():
    assert "sites are spread" in why(minimize(noisy(bowl, 0.01), [(0, 1)] * 6, 40))


def test_asking_ahead_never_stalls_an_exploration():
    optimizer, simulate = Optimizer(LINE, 400, maximize=False), noisy(double_well, 0.05)
    held = []
    while not optimizer.done:
        held, due = optimizer.ask(), held
        assert held or due or optimizer.done
        for request in due:
            optimizer.tell(request.x, [simulate(request.x, rng) for rng in request.generators()])
    assert len(optimizer.result().basins) == 2


@pytest.mark.slow
def test_a_deeper_basin_far_away_is_found_and_no_gap_or_stop_is_false():
    runs = [
        minimize(noisy(two_basins, 0.05), [(0, 1)] * 6, 1500, seed=seed, tolerance=0.1)
        for seed in range(3)
    ]
    regrets = [two_basins(one.x) + 1.501 for one in runs]
    assert sum(regret < 0.1 for regret in regrets) >= 2
    assert all(regret <= one.gap for regret, one in zip(regrets, runs, strict=True))


@pytest.mark.slow
def test_a_category_that_is_poor_untuned_is_tuned_before_it_is_judged():
    def mean(x):
        if x["kind"] == "plain":
            return 0.5 + (x["a"] - 0.2) ** 2
        return 15 * sum((x[name] - 0.85) ** 2 for name in "abc")

    space = {"kind": Categorical(["plain", "fine"])} | dict.fromkeys("abc", (0, 1))
    for seed in range(3):
        result = minimize(noisy(mean, 0.1), space, 600, seed=seed)
        assert [one.x["kind"] for one in result.basins[:2]] == ["fine", "plain"]


@given(st.integers(0, 1000), st.integers(1, 40))
def test_leads_are_just_the_sites_that_no_further_one_beats(seed, n):
    losses, distances = np.random.default_rng(seed).random((2, n))
    expected = {i for i in range(n) if (losses[distances > distances[i]] > losses[i]).all()}
    assert set(low_and_far(losses, distances)) == expected


@pytest.mark.parametrize("d", [1, 3, 15])
def test_the_trend_of_a_rippled_bowl_has_its_bottom(d):
    U, bottom = np.random.default_rng(d).random((3000, d)), np.linspace(0.35, 0.6, d)
    losses = (np.square(U - bottom) + 0.05 * np.cos(70 * U)).sum(-1)
    assert trend_bottom(U, losses, np.full(d, 0.5), 0.35) == pytest.approx(bottom, abs=0.03)


def test_spread_sites_count_as_their_number_and_a_cluster_as_a_few():
    rng = np.random.default_rng(0)
    pool = rng.random((1024, 3))
    for n in (30, 300, 1500):
        assert spread_sites(rng.random((n, 3)), pool) == pytest.approx(n, rel=0.3)
    assert spread_sites(0.5 + 1e-3 * rng.random((1500, 3)), pool) < 100
