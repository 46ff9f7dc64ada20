"""Simulators that fail, and runs that are stopped."""

import time

import numpy as np
import pytest

from botorch_ext import SimulationError, minimize

LINE = [(0, 5)]


def bowl(x, rng):
    return (x[0] - 1.5) ** 2 + rng.normal()


def failing_after(calls, fault):
    outputs = []

    def simulate(x, rng):
        if len(outputs) == calls:
            simulate.x = x.tolist()
            return fault()
        outputs.append(bowl(x, rng))
        return outputs[-1]

    return simulate, outputs


def all_values(result):
    return sorted(v for x in result.observations.X for v in result.observations.values(x))


@pytest.mark.parametrize(
    ("fault", "text", "cause"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError", ZeroDivisionError),
        (lambda: np.nan, "returned nan", type(None)),
        (lambda: -np.inf, "returned -inf", type(None)),
        (lambda: None, "returned None", TypeError),
        (lambda: "3.5", "returned '3.5'", TypeError),
        (lambda: np.complex128(1j), "not one real number", TypeError),
        (lambda: np.ones(2), "not one real number", ValueError),
    ],
)
def test_a_fault_names_its_replication_and_keeps_the_rest(fault, text, cause):
    simulate, outputs = failing_after(7, fault)
    with pytest.raises(SimulationError, match=text) as caught:
        minimize(simulate, LINE, 300)
    assert f"Replication 1 at x = {simulate.x}" in str(caught.value)
    assert isinstance(caught.value.__cause__, cause)
    assert all_values(caught.value.result) == sorted(outputs)
    assert (caught.value.result.replications, caught.value.result.stop_reason) == (7, "error")


def test_a_fault_in_the_first_call_has_no_result():
    with pytest.raises(SimulationError, match="Replication 0") as caught:
        minimize(lambda x: 0, LINE, 30)
    assert caught.value.result is None


def test_ctrl_c_carries_the_result():
    def interrupt():
        raise KeyboardInterrupt

    simulate, outputs = failing_after(11, interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(simulate, LINE, 30)
    assert all_values(caught.value.result) == sorted(outputs)
    assert caught.value.result.stop_reason == "interrupted"


def test_skipping_steers_away_from_a_failing_region_that_looks_best():
    calls = []

    def simulate(x, rng):
        calls.append(x[0] > 3)
        return np.nan if calls[-1] else -x[0] + 0.3 * rng.normal()

    result = minimize(simulate, LINE, 400, on_error="skip")
    assert result.replications == len(calls) == 400
    assert result.observations.failures.sum() == sum(calls)
    assert np.mean(calls[100:]) < 0.15  # blind search would fail 40% of the time
    assert 2.8 < result.x[0] <= 3


def test_occasional_failures_do_not_hide_the_optimum():
    def simulate(x, rng):
        return np.nan if rng.random() < 0.2 else bowl(x, rng)

    assert minimize(simulate, LINE, 300, on_error="skip").x[0] == pytest.approx(1.5, abs=0.3)


def test_a_simulator_that_always_fails_is_an_error_even_when_skipping():
    with pytest.raises(
        SimulationError, match=r"All 30 replications failed.*ZeroDivision"
    ) as caught:
        minimize(lambda x, rng: 1 / 0, LINE, 30, on_error="skip")
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("workers", [1, 2])
def test_max_seconds(workers):
    def slow(x, rng):
        time.sleep(0.1)
        return rng.normal()

    result = minimize(slow, LINE, 100_000, max_seconds=0.3, workers=workers)
    assert result.stop_reason == "max_seconds"
    assert 1 <= result.replications <= 12


def test_a_callback_sees_every_batch_and_can_stop_the_run():
    seen = []

    def callback(result):
        seen.append(result.replications)
        return len(seen) == 3

    result = minimize(bowl, LINE, 500, callback=callback)
    assert (result.stop_reason, result.replications) == ("callback", seen[-1])
    assert [step.replications for step in result.history] == seen


def test_a_faulty_callback_loses_nothing():
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(bowl, LINE, 500, callback=lambda result: 1 / 0)
    assert caught.value.result.replications > 10
