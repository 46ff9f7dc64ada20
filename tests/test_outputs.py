"""Simulators that return several outputs by name."""

import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_ext import (
    Estimate,
    Observations,
    Optimizer,
    SimulationError,
    Space,
    maximize,
    minimize,
    read_journal,
)

LINE = [(0, 5)]
QUICK = {"method": "random", "options": {"recommend": "sample", "replications": 5}}


def shop(x, rng):
    return {
        "wait": rng.normal(x[0], 2),
        "cost": (x[0] - 1.5) ** 2 + rng.normal(),
        "price": 3 * x[0],
    }


def everything(data):
    return [(x.tolist(), data.returned(x), data.returned_streams(x)) for x in data.X]


@pytest.mark.parametrize("method", ["auto", "random"])
def test_every_output_is_reported_at_the_answer_and_journalled(method, tmp_path):
    path = tmp_path / "run.jsonl"
    result = minimize(shop, LINE, 600, method, objective="cost", journal=path)
    (x,), outputs = result.x, result.outputs
    assert abs(x - 1.5) < 0.4
    assert outputs["cost"] == (result.mean, result.interval)
    assert outputs["wait"].interval[0] < x < outputs["wait"].interval[1]
    assert outputs["price"] == (3 * x, (3 * x, 3 * x))
    for data in (read_journal(path), pickle.loads(pickle.dumps(result)).observations):
        assert everything(data) == everything(result.observations)
        assert data.mean == pytest.approx(data.of("cost").mean)
    assert all(name in repr(result) for name in outputs)


def test_the_other_outputs_do_not_change_the_search():
    alone = maximize(lambda x, rng: -shop(x, rng)["cost"], LINE, 100)
    beside = maximize(
        lambda x, rng: {**(y := shop(x, rng)), "gain": -y["cost"]}, LINE, 100, objective="gain"
    )
    assert (beside.x, beside.interval) == (alone.x, alone.interval)


def test_an_output_that_shares_the_objectives_luck_is_still_covered():
    def twins(x, rng):
        return {"cost": (draw := rng.normal()), "profit": -draw}

    runs = [minimize(twins, LINE, 200, seed=seed, objective="cost", **QUICK) for seed in range(40)]
    assert sum(r.outputs["profit"].interval[0] <= 0 for r in runs) >= 36


def test_an_event_that_never_happened_is_not_called_impossible():
    result = minimize(lambda x, rng: {**shop(x, rng), "lost": False}, LINE, 300, objective="cost")
    count = len(result.observations.values(result.x))
    assert result.outputs["lost"].interval[0] == 0
    assert 3 / count < result.outputs["lost"].interval[1] < 0.5


ODD = {
    "not the output 'cost'": lambda y: {k: v for k, v in y.items() if k != "cost"},
    "has nan for the output 'cost'": lambda y: {**y, "cost": np.nan},
    "returned inf for the output 'wait'": lambda y: {**y, "wait": np.inf},
    "'long' for the output 'wait', which is not one real": lambda y: {**y, "wait": "long"},
    "has one number, and not the output 'cost'": lambda y: y["cost"],
    "does not map names to numbers": lambda y: {**y, 3: 1.0},
}


@pytest.mark.parametrize("text", ODD)
def test_an_odd_output_is_named_or_skipped(text):
    calls = []

    def simulate(x, rng):
        calls.append(x)
        return ODD[text](shop(x, rng)) if len(calls) == 7 else shop(x, rng)

    with pytest.raises(SimulationError, match=text) as caught:
        minimize(simulate, LINE, 30, objective="cost", **QUICK)
    assert caught.value.result.replications == 6
    calls.clear()
    data = minimize(simulate, LINE, 30, objective="cost", on_error="skip", **QUICK).observations
    assert (data.failures.sum(), data.count.sum()) == (1, 29)


def test_the_objective_must_be_named_unless_there_is_one_output():
    with pytest.raises(SimulationError, match="`objective` does not say which"):
        minimize(shop, LINE, 30)
    with pytest.raises(SimulationError, match="not the output 'cots' that `objective` names"):
        minimize(shop, LINE, 30, objective="cots")
    lone = minimize(lambda x, rng: {"cost": rng.normal(x[0])}, LINE, 30, **QUICK)
    assert lone.outputs == {"cost": (lone.mean, lone.interval)}


def test_tell_takes_rows_or_columns_and_refuses_whole_what_does_not_fit():
    optimizer = Optimizer(LINE, 30, maximize=False, objective="cost")
    optimizer.tell([1], [{"cost": 1, "wait": Estimate(2, 0.5)}, {"wait": 3, "cost": 4}])
    optimizer.tell([1], {"cost": [5, 6], "wait": [7, 8]})
    for values, text in [
        ({"wait": 1}, "not the output 'cost'"),
        ([{"cost": 1, "wait": 2}, {"cost": None, "wait": 1}], "not the output 'cost'"),
        ({"cost": [1, 2], "wait": [1]}, "equally many"),
        ({"cost": 1, "wait": np.inf}, "in the output 'wait'"),
        ([1.0], "has one number"),
    ]:
        with pytest.raises(ValueError, match=text):
            optimizer.tell([2], values)
    data = optimizer.result().observations
    assert (len(data), data.values([1]).tolist()) == (1, [1, 4, 5, 6])
    assert [row["wait"] for row in data.returned([1])] == [Estimate(2, 0.5), 3, 7, 8]


NUMBERS = st.floats(-1e6, 1e6) | st.builds(Estimate, st.floats(-9, 9), st.floats(0, 9))
ROWS = st.fixed_dictionaries({"cost": NUMBERS, "x0": NUMBERS, "random_stream": NUMBERS})
ROWS |= st.dictionaries(st.sampled_from(["cost", "x0", "random_stream"]), NUMBERS, min_size=1)


@given(st.lists(st.tuples(st.integers(0, 3), ROWS, st.integers(-1, 5)), min_size=1))
def test_a_frame_reads_back_whole_even_if_names_clash(rows):
    data = Observations(Space(LINE))
    for x, row, stream in rows:
        data.add([x], [row], streams=[stream])
    again = Observations.from_frame(data.to_frame(), LINE, outputs=data.outputs)
    assert everything(again) == everything(data)


def test_earlier_observations_must_have_the_outputs_that_are_named():
    earlier = minimize(shop, LINE, 30, objective="cost", **QUICK).observations
    other = minimize(shop, LINE, 30, objective="wait", observations=earlier, **QUICK)
    assert other.observations.mean == pytest.approx(other.observations.of("wait").mean)
    with pytest.raises(ValueError, match="not the output 'queue' that `subject_to` names"):
        minimize(
            shop, LINE, 30, objective="cost", subject_to={"queue": (0, 1)}, observations=earlier
        )


def overflowing(x, rng, blank="absent"):
    """Has a diagnostic in half of the replications on the right, and in none on the left."""
    cost, spill = (x[0] - 3.5) ** 2 + rng.normal(), rng.normal(7)
    if x[0] > 2.5 and rng.random() < 0.5:
        return {"spill": spill, "cost": cost}
    return {"cost": cost} if blank == "absent" else {"cost": cost, "spill": blank}


@pytest.mark.parametrize("blank", ["absent", None, np.nan])
@pytest.mark.slow
def test_a_diagnostic_that_comes_and_goes_is_kept_and_is_no_failure(blank, tmp_path):
    def run(budget, **settings):
        simulate = partial(overflowing, blank=blank)
        return minimize(simulate, LINE, budget, objective="cost", **settings)

    result = run(200, journal=(path := tmp_path / "run.jsonl"))
    data, alone = result.observations, minimize(lambda *a: overflowing(*a)["cost"], LINE, 200)
    assert (result.x, result.interval, data.failures.sum()) == (alone.x, alone.interval, 0)
    spills = [row["spill"] for row in data.returned(result.x) if "spill" in row]
    assert data.of("spill").values(result.x).tolist() == spills
    assert data.of("spill").mean[data.index(result.x)] == pytest.approx(np.mean(spills))
    assert result.outputs["spill"].interval[0] < 7 < result.outputs["spill"].interval[1]
    said = f"{len(spills)} of the {len(data.values(result.x))} replications at x returned 'spill'"
    assert said in repr(result)
    framed = Observations.from_frame(data.to_frame(), LINE, data.outputs)
    for twin in (read_journal(path), pickle.loads(pickle.dumps(data)), framed):
        assert everything(twin) == everything(data)
    for longer in (run(260, journal=path), run(60, observations=data, journal=tmp_path / "new")):
        assert (longer.observations.count.sum(), len(longer.caveats)) == (260, 1)
    assert everything(read_journal(tmp_path / "new")) == everything(longer.observations)


def test_a_diagnostic_keeps_its_own_streams_and_errors_and_may_be_unknown_at_the_answer():
    optimizer = Optimizer(LINE, 30, maximize=False, objective="cost", **QUICK)
    optimizer.tell([1], {"cost": [1, 2]})
    optimizer.tell([2], [{"cost": 8}, {"cost": 9, "spill": Estimate(3, 0.5)}], streams=[4, 5])
    optimizer.tell([2], {"cost": [7, 9], "spill": [None, Estimate(5, 0.5)]}, streams=[6, 7])
    result = pickle.loads(pickle.dumps(optimizer)).result()
    spill = result.observations.of("spill")
    assert (spill.count.tolist(), spill.streams([2]).tolist()) == ([0, 2], [5, 7])
    assert (spill.standard_errors([2]).tolist(), spill.stated[1]) == ([0.5, 0.5], 0.25)
    assert spill.attempts(np.array([2.0])) == 4
    assert np.isnan(result.outputs["spill"].mean)
    assert "0 of the 2 replications at x returned 'spill'. It has no estimate." in result.caveats


def test_an_earlier_replication_that_lacks_a_needed_output_is_a_failure():
    earlier = Observations(1)
    earlier.add([1], [{"cost": 1, "wait": 2}, {"wait": 3}, {"cost": 4}], streams=[0, 1, 2])
    data = minimize(shop, LINE, 10, objective="cost", observations=earlier, **QUICK).observations
    assert (data.failures[0], data.streams([1]).tolist()) == (1, [0, 2])


def test_without_an_objective_no_other_output_takes_the_lone_ones_place():
    with pytest.raises(SimulationError, match="nan for the output 'cost'"):
        minimize(lambda x, rng: {"cost": np.nan, "wait": 1}, LINE, 30)
    with pytest.raises(SimulationError, match="lacks the output"):
        minimize(lambda x, rng: {"ab"[int(x[0] > 2)]: 1}, LINE, 30)
