"""Failures that do not depend on the place, and simulators that change between runs."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_ext import Observations, Optimizer, SimulationError, Space, minimize, read_journal

SQUARE = [(0, 1)] * 2
QUICK = {"method": "random", "options": {"recommend": "sample", "replications": 2}}


def bowl(x, rng):
    return 5 * ((x - 0.3) ** 2).sum() + rng.normal()


class Licensed:
    """Every call fails after so many."""

    def __init__(self, licences):
        self.licences, self.calls = licences, 0

    def __call__(self, x, rng):
        self.calls += 1
        if self.calls > self.licences:
            raise ConnectionError("no licence")
        return bowl(x, rng)


def contents(data):
    return [(x.tolist(), data.values(x).tolist()) for x in data.X], data.failures.sum()


@pytest.mark.parametrize("method", ["auto", "random", "tsso"])
@pytest.mark.parametrize("licences", [0, 30, 150])
def test_an_outage_stops_the_run_and_a_resumed_one_tries_again(method, licences, tmp_path):
    run = {"space": SQUARE, "budget": 400, "method": method, "on_error": "skip"}
    path, simulate = tmp_path / "run.jsonl", Licensed(licences)
    with pytest.raises(SimulationError, match=r"replications failed.*no licence") as caught:
        minimize(simulate, journal=path, **run)
    assert simulate.calls <= (licences + 150 if licences else 200)
    assert isinstance(caught.value.__cause__, ConnectionError)
    assert read_journal(path).replications == licences
    if licences:
        assert contents(caught.value.result.observations) == contents(read_journal(path))
    resumed = minimize(simulate := Licensed(400), journal=path, **run)
    assert (simulate.calls, resumed.observations.failures.sum()) == (400 - licences, 0)
    assert contents(resumed.observations) == contents(read_journal(path))


@pytest.mark.parametrize("asynchronous", [False, True])
def test_an_outage_is_seen_in_parallel(asynchronous):
    simulate = Licensed(200)
    with ThreadPoolExecutor(4) as threads, pytest.raises(SimulationError, match="down") as caught:
        minimize(
            simulate,
            SQUARE,
            2000,
            on_error="skip",
            executor=threads,
            workers=4,
            asynchronous=asynchronous,
        )
    assert simulate.calls < 400
    assert caught.value.result.observations.count.sum() == pytest.approx(200, abs=4)


@settings(max_examples=30)
@given(st.floats(0, 0.9), st.floats(0, 0.6), st.booleans(), st.integers(0, 99))
def test_failures_by_place_or_by_chance_are_no_outage(region, rate, common, seed):
    calls = []

    def simulate(x, rng):
        calls.append(x)
        return np.nan if x[0] < region or rng.random() < rate else bowl(x, rng)

    options = {**QUICK["options"], "common_random_numbers": common}
    result = minimize(simulate, SQUARE, 300, "random", seed, options, on_error="skip")
    assert result.replications == len(calls) == 300


def test_controls_do_not_depend_on_the_workers():
    def simulate(x, rng):
        return np.nan if x.sum() > 0.7 else bowl(x, rng)

    run = {"space": SQUARE, "budget": 150, "on_error": "skip", "options": {"batch_size": 4}}
    with ThreadPoolExecutor(4) as threads:
        parallel = minimize(simulate, executor=threads, **run)
    assert contents(parallel.observations) == contents(minimize(simulate, **run).observations)


@pytest.mark.parametrize("shift", [100, -100])
@pytest.mark.parametrize("method", ["auto", "tsso"])
@pytest.mark.slow
def test_a_changed_simulator_is_noticed_and_never_forgotten(shift, method, tmp_path):
    run = {"space": SQUARE, "method": method, "journal": tmp_path / "run.jsonl"}
    minimize(bowl, budget=150, **run)
    with pytest.warns(UserWarning, match="simulator seems to have changed"):
        result = minimize(lambda x, rng: bowl(x, rng) + shift, budget=300, **run)
    for own in (result, minimize(pytest.fail, budget=300, **run)):
        assert (own.interval, own.gap) == ((-np.inf, np.inf), np.inf)
        assert "changed" in own.caveats[-1]


def test_a_small_change_in_another_output_shows_at_the_same_site():
    def told(mean, seed):
        return {"cost": np.zeros(64), "wait": np.random.default_rng(seed).normal(mean, 1, 64)}

    first = Optimizer([(0, 1)], 500, maximize=False, objective="cost")
    first.tell([0.5], told(0, 0))
    second = Optimizer(
        [(0, 1)], 500, maximize=False, objective="cost", observations=first.result().observations
    )
    with pytest.warns(UserWarning, match="seems to have changed"):
        second.tell([0.5], told(2, 1))


def cost_and_wait(x, rng):
    return {"cost": 20 + bowl(x, rng), "wait": (2 - x[0]) * rng.lognormal(0, 0.2)}


def told_in_turn(simulate, seed, **settings):
    """Tell a study 60 replications at scattered sites, which needs no model."""
    rng = np.random.default_rng(seed)
    study = Optimizer(SQUARE, 60, maximize=False, objective="cost", **settings)
    for x in rng.random((60, 2)):
        study.tell(x, [simulate(x, rng)])


@pytest.fixture(scope="module")
def earlier():
    data, rng = Observations(2), np.random.default_rng(0)
    for x in rng.random((60, 2)):
        data.add(x, [cost_and_wait(x, rng)])
    return data


@pytest.mark.parametrize("output", ["cost", "wait"])
@pytest.mark.parametrize(
    ("scale", "offset"), [(60, 0), (1e3, 0), (1e-3, 0), (1e-2, 0), (-1, 0), (1, 273), (1, -273)]
)
def test_other_units_are_noticed_at_new_sites(output, scale, offset, earlier):
    def simulate(x, rng):
        return (found := cost_and_wait(x, rng)) | {output: scale * found[output] + offset}

    with pytest.warns(UserWarning, match="seems to have changed"):
        told_in_turn(simulate, 1, observations=earlier, subject_to={"wait": (None, 1.5)})


@pytest.mark.parametrize("scale", [60, 0.01])
def test_other_units_are_noticed_in_a_journal_whose_outputs_lie_around_zero(scale, tmp_path):
    minimize(bowl, SQUARE, 60, journal=tmp_path / "run", **QUICK)
    with pytest.warns(UserWarning, match="seems to have changed"):
        minimize(
            lambda x, rng: scale * bowl(x, rng), SQUARE, 120, journal=tmp_path / "run", **QUICK
        )


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_same_units_raise_no_alarm(earlier):
    for seed in range(1, 11):
        told_in_turn(cost_and_wait, seed, observations=earlier, subject_to={"wait": (None, 1.5)})


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_search_that_goes_straight_to_the_floor_of_a_valley_raises_no_alarm():
    data, rng = Observations(5), np.random.default_rng(0)
    for x in rng.random((60, 5)):
        data.add(x, [(x[0] - 0.3) ** 2])
    study = Optimizer([(0, 1)] * 5, 60, maximize=False, observations=data)
    for x in rng.random((60, 5)):
        x[0] = rng.normal(0.3, 1e-3)
        study.tell(x, [(x[0] - 0.3) ** 2])


UNCHANGED = {
    "rare loss": lambda x, rng: 10 * x[0] + 2000 * (rng.random() < 0.02 * (1 - x[0])),
    "shared noise": lambda x, rng: 0.01 * x.sum() + 50 * rng.normal(),
    "well": lambda x, rng: -100 * np.exp(-200 * ((x - 0.7) ** 2).sum()) + 0.01 * rng.normal(),
    "penalty": lambda x, rng: 1e10 if x.sum() > 1 else -x.sum() + 0.01 * rng.normal(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNCHANGED)
def test_an_awkward_simulator_that_is_unchanged_raises_no_alarm(name):
    for seed in range(2):
        earlier = minimize(UNCHANGED[name], SQUARE, 60, seed=seed).observations
        with warnings.catch_warnings(action="error", category=UserWarning):
            result = minimize(UNCHANGED[name], SQUARE, 120, seed=seed, observations=earlier)
        assert not any("changed" in caveat for caveat in result.caveats)


def test_a_small_space_where_nothing_works_is_an_error():
    with pytest.raises(SimulationError, match="All 20 replications failed"):
        minimize(lambda x, rng: None, Space([(0, 2)], True), 20, on_error="skip", **QUICK)
