"""An `Optimizer` that is put away, as a pickle or in a journal, and comes back."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_ext import Categorical, JournalError, Optimizer, Space, minimize, read_journal

SPACE = Space(
    {"rate": (0, 5), "rule": Categorical(["a", None])}, feasible=lambda x: x["rate"] < 4.5
)


def cost(x, rng):
    return (x["rate"] - 1.5) ** 2 + (x["rule"] == "a") + rng.normal()


def make(budget=60, **keywords):
    return Optimizer(SPACE, budget, maximize=False, **keywords)


def pending(optimizer):
    return [(r.x, r.streams, [rng.random() for rng in r.generators()]) for r in optimizer.pending]


def contents(data):
    return [(x.tolist(), data.values(x).tolist(), data.streams(x).tolist()) for x in data.X]


def step(optimizer, choice):
    """Ask, tell a part of some request, give up on a replication, or tell something unasked."""
    if choice == 0 or not optimizer.pending:
        optimizer.ask()
    elif choice == 1:
        optimizer.tell(optimizer.pending[0].x, [], failures=1)
    elif choice == 2:
        optimizer.tell({"rate": 2.0, "rule": None}, [0.25])
    else:
        request = optimizer.pending[choice % len(optimizer.pending)]
        optimizer.tell(request.x, [cost(request.x, rng) for rng in request.generators()[:choice]])


def finish(optimizer):
    while not optimizer.done:
        step(optimizer, 1000)
    result = optimizer.result()
    return result.x, result.interval, result.replications, contents(result.observations)


@settings(max_examples=8)
@given(st.lists(st.integers(0, 5), max_size=40), st.sampled_from(["auto", "random", "tsso"]))
@pytest.mark.slow
def test_a_pickle_from_any_moment_goes_on_as_the_original(choices, method):
    optimizer = make(method=method, budget=150 if method == "tsso" else 40)
    for choice in choices:
        step(optimizer, choice)
    twin = pickle.loads(pickle.dumps(optimizer))
    assert pending(twin) == pending(optimizer)
    assert finish(twin) == finish(optimizer)


@pytest.mark.slow
def test_a_journal_brings_back_the_pending_requests(tmp_path):
    path, unbroken = tmp_path / "run.jsonl", make()
    for choice in np.random.default_rng(0).integers(0, 6, 25).tolist():
        step(optimizer := make(journal=path), choice)
        step(unbroken, choice)
        assert pending(optimizer) == pending(unbroken)
    assert (ended := finish(make(journal=path))) == finish(unbroken)
    assert contents(read_journal(path)) == ended[-1]


def test_a_larger_budget_keeps_the_requests_that_are_out(tmp_path):
    (first := make(journal=tmp_path / "run.jsonl")).ask()
    step(first, 3)
    for _ in range(2):
        assert pending(make(90, journal=tmp_path / "run.jsonl")) == pending(first) != []


def test_minimize_and_ask_and_tell_take_over_each_others_journals(tmp_path):
    path = tmp_path / "run.jsonl"
    for choice in (0, 3, 4):
        step(make(journal=path), choice)
    minimize(cost, SPACE, 60, journal=path, callback=lambda result: result.replications > 30)
    assert finish(make(journal=path))[2] == read_journal(path).replications == 60


def test_a_copy_that_has_fallen_behind_its_journal_catches_up_or_is_refused(tmp_path):
    (first := make(journal=tmp_path / "run.jsonl")).ask()
    stored, stale = pickle.dumps(first), copy.deepcopy(first)
    step(first, 3)
    assert pending(pickle.loads(stored)) == pending(first)
    before = pending(stale)
    with pytest.raises(JournalError, match="has been changed since"):
        step(stale, 3)
    assert pending(stale) == before


def test_a_pickle_outlives_its_journal(tmp_path):
    (folder := tmp_path / "gone").mkdir()
    (first := make(journal=folder / "run.jsonl")).ask()
    step(first, 3)
    stored, written = pickle.dumps(first), (folder / "run.jsonl").read_bytes()
    (folder / "run.jsonl").unlink()
    pickle.loads(stored)
    assert (folder / "run.jsonl").read_bytes() == written
    folder.rename(tmp_path / "moved")
    with pytest.warns(UserWarning, match="without its journal"):
        assert pending(pickle.loads(stored)) == pending(first)


def test_what_is_refused_is_not_recorded(tmp_path):
    optimizer = make(journal=tmp_path / "run.jsonl")
    with pytest.raises(ValueError, match="NaN"):
        optimizer.tell(optimizer.ask()[0].x, [np.nan])
    assert pending(make(journal=tmp_path / "run.jsonl")) == pending(optimizer)
    with pytest.raises(TypeError, match="unexpected keyword argument 'workers'"):
        make(workers=2)


def has_no_repeated_stream(data):
    return all(len(set(values)) == len(values) for _, values, _ in contents(data))


def test_a_larger_budget_repeats_no_stream_at_the_starting_point(tmp_path):
    keywords = {"x0": {"rate": 1.0, "rule": "a"}, "journal": tmp_path / "run.jsonl"}
    counts = []
    for budget in (40, 400):
        data = minimize(cost, SPACE, budget, **keywords).observations
        counts.append(data.count[0])
    assert counts[0] < counts[1]
    assert has_no_repeated_stream(data)


@pytest.mark.parametrize("steps", [0, 12, 25])
def test_a_larger_budget_repeats_no_stream_of_a_pending_request(tmp_path, steps):
    first = make(journal=tmp_path / "run.jsonl")
    for _ in range(steps):
        step(first, 1000)
    first.ask()
    (second := make(200, journal=tmp_path / "run.jsonl")).ask()
    finish(second)
    assert has_no_repeated_stream(second.result().observations)


def test_an_old_pickle_follows_its_journal_to_a_larger_budget(tmp_path):
    (first := make(journal=tmp_path / "run.jsonl")).ask()
    stored = pickle.dumps(first)
    step(later := make(90, journal=tmp_path / "run.jsonl"), 3)
    assert pending(restored := pickle.loads(stored)) == pending(later)
    assert finish(restored)[2] == 90
