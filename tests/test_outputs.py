"""Simulators that return several outputs by name."""

import pickle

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
    return [(x.tolist(), data.returned(x), data.streams(x).tolist()) for x in data.X]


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
    "lacks the output 'wait'": lambda y: {k: v for k, v in y.items() if k != "wait"},
    "has the new output 'extra'": lambda y: {**y, "extra": 1},
    "returned nan for the output 'wait'": lambda y: {**y, "wait": np.nan},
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
        ({"cost": 1}, "lacks the output 'wait'"),
        ([{"cost": 1, "wait": 2}, {"cost": 1}], "lacks the output 'wait'"),
        ({"cost": [1, 2], "wait": [1]}, "equally many"),
        ({"cost": 1, "wait": np.nan}, "in the output 'wait'"),
        ([1.0], "has one number"),
    ]:
        with pytest.raises(ValueError, match=text):
            optimizer.tell([2], values)
    data = optimizer.result().observations
    assert (len(data), data.values([1]).tolist()) == (1, [1, 4, 5, 6])
    assert [row["wait"] for row in data.returned([1])] == [Estimate(2, 0.5), 3, 7, 8]


NUMBERS = st.floats(-1e6, 1e6) | st.builds(Estimate, st.floats(-9, 9), st.floats(0, 9))
ROWS = st.fixed_dictionaries({"cost": NUMBERS, "x0": NUMBERS, "random_stream": NUMBERS})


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
