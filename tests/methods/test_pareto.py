"""`pareto` finds fronts of every shape, and reports only what fresh replications support."""

import gzip
import math
import pickle
import shutil
import zlib

import numpy as np
import pytest
import torch
from botorch.utils.multi_objective.hypervolume import Hypervolume
from helpers import DATA
from hypothesis import given
from hypothesis import strategies as st

from botorch_ext import (
    Categorical,
    Front,
    Integer,
    JournalError,
    Optimizer,
    Quantile,
    Ratio,
    SimulationError,
    pareto,
)
from botorch_ext.estimate import Measured
from botorch_ext.inference.front import feasibilities
from botorch_ext.objectives.goal import Limit, Objective
from botorch_ext.objectives.hypervolume import Box, choose, is_undominated
from botorch_ext.settings import SETTINGS

BOTH, SQUARE = {"a": "min", "b": "min"}, [(0, 1)] * 2


def noisy(mean, sd=0.05):
    """A simulator whose noise no two points share."""

    def simulate(x, rng):
        own = np.random.default_rng([zlib.crc32(repr(x).encode()), rng.integers(2**62)])
        return {name: value + sd * own.normal() for name, value in mean(x).items()}

    return simulate


def arc(x):
    """The front is a quarter of the unit circle, which no weighted sum finds."""
    radius, angle = 1 + 2 * (x[1] - 0.4) ** 2, x[0] * math.pi / 2
    return {"a": radius * math.sin(angle), "b": radius * math.cos(angle)}


def volume(F, reference):
    return Hypervolume(-torch.tensor(reference)).compute(-torch.tensor(np.array(F)))


def truth(front, mean):
    return np.array([[*mean(point.x).values()] for point in front.points])


def table(front):
    return [(point.x.tolist(), dict(point.outputs)) for point in front.points]


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    return tmp_path_factory.mktemp("front") / "run.jsonl"


@pytest.fixture(scope="module")
def front(journal):
    return pareto(noisy(arc), SQUARE, 500, objectives=BOTH, size=10, journal=journal)


@pytest.mark.parametrize("m", [2, 3, 4])
def test_reaches_are_in_proportion_to_the_exact_hypervolume(m):
    F, box = np.random.default_rng(m).random((8, m)), Box(np.zeros(m), np.ones(m), np.zeros(m))
    whole = box.reaches(np.zeros((1, m)), 2048).mean()
    found = box.reaches(F, 2048).max(0).mean() / whole
    assert found == pytest.approx(volume(F, np.ones(m)), rel=0.02)


def test_the_best_points_of_a_line_are_evenly_spaced():
    F, box = np.linspace([0, 1], [1, 0], 121), Box(np.zeros(2), np.ones(2), np.zeros(2))
    rows = choose(box.reaches(F, 2048), 5, passes=30)
    assert np.sort(F[rows, 0]) == pytest.approx(np.arange(1, 6) / 6, abs=0.03)


@given(st.lists(st.tuples(*[st.integers(0, 9)] * 3), min_size=1, max_size=12))
def test_no_choice_is_dominated_or_repeated(rows):
    F, box = np.array(rows) / 10, Box(np.zeros(3), np.ones(3), np.zeros(3))
    chosen = choose(box.reaches(F, 256), 5, passes=3)
    assert 1 <= len(chosen) <= 5
    assert is_undominated(F[chosen]).all()


def test_a_point_that_gains_next_to_nothing_does_not_stretch_the_box():
    F = np.vstack([np.linspace([0, 1], [1, 0], 11), [-1e-4, 50]])
    box = Box.around(F, np.full(2, 1e-9), [Objective("a", 1), Objective("b", 1)])
    assert box.reference == pytest.approx([1 + SETTINGS.reference_margin] * 2, abs=0.01)


def test_a_concave_front_is_covered_from_end_to_end(front):
    F = truth(front, arc)
    assert len(F) >= 8
    assert volume(F, [1.1, 1.1]) > 0.8 * (1.21 - math.pi / 4)  # ten points can have 0.9 of it
    assert (F.min(0) < 0.2).all()
    assert front.replications == front.result.observations.replications == 500


def test_estimates_are_of_the_replications_after_the_choice(front):
    for point in front.points:
        fresh = front.result.observations.of("b").values(point.x)[point.chosen_after :]
        assert point.replications == len(fresh) >= 10
        assert point.outputs["b"].mean == pytest.approx(fresh.mean())
    firsts = [point.outputs["a"].mean for point in front.points]
    assert firsts == sorted(firsts)


def test_best_picks_the_cheapest_point_that_is_shown_to_meet_a_limit(front):
    point = front.best("a", subject_to={"b": (None, 0.6)})
    assert 0.3 < arc(point.x)["b"] < 0.6
    assert 0.95 <= point.feasibility <= 1
    assert front.best("b").outputs["b"].mean == min(p.outputs["b"].mean for p in front.points)
    tail = front.best("a", subject_to={Quantile("b", 0.5): (None, 0.6)})
    assert arc(tail.x)["b"] < 0.6 < arc(front.points[0].x)["b"]
    with pytest.warns(UserWarning, match="nearest miss"):
        missed = front.best("a", subject_to={"b": (None, -1)})
    assert missed.feasibility < 0.01
    assert (missed.x == front.best("b").x).all()
    with pytest.raises(ValueError, match="'a', 'b'"):
        front.best("cost")


def test_among_many_points_just_beyond_a_limit_none_passes_by_luck():
    rng, passed = np.random.default_rng(0), 0
    for means in rng.normal(size=(400, 20)):
        outputs = [{"y": Measured(mean, (mean - 1.96, mean + 1.96))} for mean in means]
        passed += feasibilities(outputs, [10**4] * 20, [Limit("y", 0, 1)]).max() >= 0.95
    assert 5 < passed < 32  # it would be 256 if each were judged alone


def test_it_prints_tabulates_and_pickles(front):
    frame, lines = front.to_frame(), repr(front).splitlines()
    assert [*frame][:5] == ["x0", "x1", "a", "a low", "a high"]
    assert frame["b high"].tolist() == [point.outputs["b"].interval[1] for point in front.points]
    assert lines[1].split() == ["point", "a", "(min)", "b", "(min)", "x"]
    assert len(lines) >= len(frame) + 4
    assert table(pickle.loads(pickle.dumps(front))) == table(front)


def test_a_finished_journal_gives_the_same_front_and_refuses_another_question(front, journal):
    assert table(pareto(max, SQUARE, 500, objectives=BOTH, size=10, journal=journal)) == table(
        front
    )
    for change in ({"size": 5}, {"objectives": {"a": "min", "b": "max"}}):
        with pytest.raises(JournalError, match=f"different `{min(change)}`"):
            pareto(max, SQUARE, 500, **{"objectives": BOTH, "size": 10} | change, journal=journal)
    with pytest.raises(JournalError, match="different `objectives`"):
        Optimizer(SQUARE, 500, maximize=False, objective="a", journal=journal)


def test_a_stored_journal_and_a_stored_pickle_give_their_front(tmp_path):
    path = shutil.copy(DATA / "journal-v4-front.jsonl", tmp_path)
    asked = {"objectives": BOTH, "size": 2, "ranges": {"a": (None, 0.9)}}
    front = pareto(max, SQUARE, 50, **asked, journal=path)
    stored = pickle.loads(gzip.decompress((DATA / "front-v1.gz").read_bytes()))
    assert len(stored.points) == 2
    assert table(front) == table(stored)
    assert stored.best("a", subject_to={"b": (None, 2)}).feasibility > 0.95


def test_units_and_directions_change_nothing_and_nor_does_ask_and_tell():
    simulate = noisy(arc)
    plain = pareto(simulate, SQUARE, 70, objectives=BOTH, size=4)
    optimizer = Optimizer(SQUARE, 70, objectives={"a": "min", "b": "max"}, size=4)
    while not optimizer.done:
        for request in optimizer.ask():
            rows = [simulate(request.x, rng) for rng in request.generators()]
            optimizer.tell(request.x, [{"a": r["a"] / 64, "b": -4096 * r["b"]} for r in rows])
    found = optimizer.result()
    assert np.array([p.x for p in found.points]) == pytest.approx(
        np.array([p.x for p in plain.points]), abs=1e-6
    )


@pytest.mark.parametrize("slope", [1.0, 0.0], ids=["agreeing", "flat"])
def test_objectives_that_do_not_conflict_give_no_trade_off(slope):
    def mean(x):
        return {"a": (bowl := 4 * ((x - 0.4) ** 2).sum()), "b": slope * bowl}

    front = pareto(noisy(mean, 0.1), SQUARE, 200, objectives=BOTH)
    assert len(front.points) == 1
    assert mean(front.points[0].x)["a"] < 0.05
    assert "The data show no trade-off" in repr(front)


def test_every_point_is_shown_to_meet_the_limits_and_lies_in_the_range():
    def mean(x):
        return arc(x) | {"load": x[1]}

    asked = {"subject_to": {"load": (0.6, None)}, "ranges": {"a": (None, 0.7)}, "size": 5}
    front = pareto(noisy(mean), SQUARE, 400, objectives=BOTH, **asked)
    a, _, load = truth(front, mean).T
    assert len(a) >= 3
    assert ((load > 0.6) & (load < 0.75) & (a < 0.75)).all()
    assert min(point.feasibility for point in front.points) >= 0.95


def test_limits_that_cannot_be_met_give_the_nearest_miss_and_a_warning():
    with pytest.warns(UserWarning, match="No point was shown to meet"):
        front = pareto(noisy(arc), SQUARE, 60, objectives=BOTH, subject_to={"a": (None, -1)})
    (point,) = front.points
    assert point.feasibility < 0.01
    assert arc(point.x)["a"] < 0.2


def test_without_noise_a_front_in_pieces_of_a_mixed_space_is_exact():
    def simulate(x, rng):
        cost, gain = {"slow": (0, 0), "fast": (20, 30), "poor": (25, 0)}[x["kind"]]
        return {"a": cost + x["n"], "b": -gain - x["n"] - 5 * (x["n"] == 1)}

    space = {"kind": Categorical(["slow", "fast", "poor"]), "n": Integer(0, 7)}
    front = pareto(simulate, space, 100, objectives=BOTH, options={"deterministic": True})
    assert [(p.x["kind"], p.x["n"]) for p in front.points] == [
        (kind, n) for kind in ("slow", "fast") for n in (0, 1, 7)
    ]
    assert front.result.stop_reason == "deterministic"


@pytest.mark.slow
def test_statistics_of_a_vectorised_simulator():
    def simulate(X, rng, n):
        demand = rng.exponential(size=n)
        return {
            "left": (X - demand).clip(0),
            "sold": np.minimum(X, demand),
            "demand": 0 * X + demand,
        }

    left, served = Quantile("left", 0.9), Ratio("sold", "demand")
    asked = {"objectives": {left: "min", served: "max"}, "size": 5, "vectorized": True}
    front = pareto(simulate, [(0.2, 4)], 20_000, **asked)
    x = np.array([point.x[0] for point in front.points])
    assert len(x) == 5
    assert np.ptp(x) > 2
    for aim, true in ((left, x + math.log(0.9)), (served, 1 - np.exp(-x))):
        assert [point.outputs[aim].mean for point in front.points] == pytest.approx(true, abs=0.06)


def test_a_run_that_ends_early_keeps_its_front_and_says_that_it_is_unchecked():
    calls, seen = [], []

    def simulate(x, rng):
        calls.append(x)
        return noisy(arc)(x, rng) if len(calls) < 130 else 1 / 0

    with pytest.raises(SimulationError) as caught:
        pareto(simulate, SQUARE, 1000, objectives=BOTH, callback=seen.append)
    front = caught.value.result
    assert {type(front), *map(type, seen)} == {Front}
    assert len(front.points) > 1
    assert any("not yet measured" in text for text in front.caveats)
    assert all(front.result.observations.attempts(point.x) for point in front.points)


@pytest.mark.slow
def test_workers_and_earlier_data_and_a_small_extension_keep_the_front(front, tmp_path):
    asked = {"objectives": BOTH, "size": 4, "observations": front.result.observations}
    asked |= {"journal": tmp_path / "run.jsonl", "workers": 2}
    first, more = (pareto(noisy(arc), SQUARE, budget, **asked) for budget in (100, 112))
    assert np.linalg.norm(truth(first, arc), axis=-1) == pytest.approx(np.ones(4), abs=0.02)
    assert {(*p.x, p.replications + 3) for p in first.points} == {
        (*p.x, p.replications) for p in more.points
    }


def test_an_objective_that_rises_from_a_plateau_is_not_taken_for_a_penalty():
    def mean(x):
        shortage = max(0.0, 0.6 - x[0])
        return {"a": x[0], "b": 1e-9 * shortage + (shortage > 0.15) * 10 ** (5 * shortage - 3)}

    front = pareto(noisy(mean, 0.0), SQUARE, 300, objectives=BOTH)
    assert truth(front, mean)[:, 0].min() < 0.2


@pytest.mark.slow
def test_a_far_piece_of_the_front_is_found_from_one_site_on_its_slope():
    def mean(x):
        dip = math.exp(-((x[0] - 0.95) ** 2) / 0.005 - (x[1] - 0.9) ** 2 / 0.02)
        return {"a": x[0], "b": 2 * (x[0] - 0.2) ** 2 + (x[1] - 0.2) ** 2 - 2.5 * dip}

    settings = {"objectives": BOTH, "x0": [0.94, 0.82]}  # where b is -0.3, and the bottom is -0.9
    fronts = [pareto(noisy(mean), SQUARE, 400, seed=seed, **settings) for seed in range(3)]
    lowest = np.array([truth(one, mean).min(0) for one in fronts])
    assert (np.median(lowest, axis=0) < [0.05, -0.7]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objectives": {"a": "min"}}, "Use `minimize` for one"),
        ({"objectives": ["a", "b"]}, "must be a dict"),
        ({"objectives": {"a": "min", "b": "minimise"}}, '"min" or "max"'),
        ({"objectives": dict.fromkeys("abcde", "min")}, "2 to 4"),
        ({"ranges": {"c": (0, 1)}}, "some of the objectives"),
        ({"ranges": {"a": (1, 0)}}, "low under high"),
        ({"size": 0}, "size"),
        ({"tolerance": 0.1}, "`tolerance` is for one objective"),
        ({"objective": "a"}, "`objective` is for one objective"),
        ({"options": {"criterion": max}}, "`criterion` is for one objective"),
        ({"objectives": {"a": "min", "c": "max"}}, "'c' that `objectives` names"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError, SimulationError), match=message):
        pareto(noisy(arc), SQUARE, 100, **{"objectives": BOTH} | arguments)


def test_only_auto_takes_several_objectives():
    with pytest.raises(ValueError, match=r"several `objectives`.*\['auto'\]"):
        Optimizer(SQUARE, 100, objectives=BOTH, method="random")
    with pytest.raises(TypeError, match="Give its `objectives` too"):
        Optimizer(SQUARE, 100, maximize=True, size=5)


def test_points_that_only_cost_more_are_not_a_trade_off_once_a_share_is_full():
    def simulate(x, rng):
        demand = rng.uniform(1, 4)
        sold = demand if x["backup"] > 0.5 else min(demand, x["stock"])
        return {"cost": x["stock"] + 6 * x["backup"], "sold": sold, "demand": demand}

    fill, space = Ratio("sold", "demand"), {"stock": (0, 3), "backup": (0, 1)}
    front = pareto(simulate, space, 1200, objectives={"cost": "min", fill: "max"})
    shares = [point.outputs[fill].mean for point in front.points]
    assert shares.count(1) == 1 < len(shares)
