"""Stored runs still open, and go on."""

import gzip
import json
import pickle
import shutil

import pytest
from helpers import DATA

from botorch_ext import Estimate, Space, minimize, read_journal

SPACE = {"rate": (1.1, 3.0)}
AIMS = {"objective": "cost", "subject_to": {"wait": (None, 2.0)}, "seed": 3}
JOURNALS = json.loads(gzip.decompress((DATA / "journals-v1-methods.gz").read_bytes()))


def queue(x, rng):
    return {
        "cost": Estimate(rng.normal(x["rate"], 0.1), 0.1),
        "wait": rng.exponential(1 / (x["rate"] - 1)),
    }


def contents(data):
    return [
        (x.tolist(), data.of("cost").values(x).tolist(), data.of("wait").values(x).tolist())
        for x in data.X
    ]


def stored():
    return pickle.loads(gzip.decompress((DATA / "pickles-v2.gz").read_bytes()))


def test_a_journal_with_every_kind_of_record_opens_whole_and_resumes(tmp_path):
    path = shutil.copy(DATA / "journal-v2-outputs.jsonl", tmp_path)
    assert contents(data := read_journal(path)) == stored()["journal"]
    assert not data.failures.any()  # those of the outage are void
    resumed = minimize(queue, SPACE, 100, journal=path, **AIMS).observations
    assert resumed.replications == 100
    assert all(resumed.returned(x)[: data.attempts(x)] == data.returned(x) for x in data.X)


@pytest.mark.filterwarnings("ignore:The first model fails")
@pytest.mark.parametrize("method", JOURNALS)
def test_an_unfinished_journal_of_any_method_resumes_with_nothing_lost_or_repeated(
    tmp_path, method
):
    then, path, calls = JOURNALS[method], tmp_path / "run.jsonl", []
    path.write_text(then["text"])
    before = read_journal(path)

    def bowl(x, rng):
        calls.append(value := ((x - 3) ** 2).sum() / 10 + rng.normal())
        return value

    space = Space([(0, 6)] * 2, integer=method in ("gmia", "kn"))
    options = {"delta": 1.0} if method == "kn" else None
    result = minimize(bowl, space, then["budget"], method, options=options, journal=path)
    assert before.replications == then["spent"] == result.replications - len(calls)
    assert calls
    assert not result.caveats
    for x in before.X:
        old = before.values(x).tolist()
        assert result.observations.values(x)[: len(old)].tolist() == old
        assert set(old).isdisjoint(calls)


def test_a_pickled_result_opens_whole():
    then = stored()["result"]
    result = pickle.loads(then["pickle"])
    assert {name: (own.mean, own.interval) for name, own in result.outputs.items()} == then[
        "outputs"
    ]
    assert [(step.gap, step.feasibility) for step in result.history] == then["claims"]
    assert (result.gap, result.feasibility) == then["claims"][-1]
    assert contents(result.observations) == then["sites"]
    assert result.subject_to == AIMS["subject_to"]


def test_a_pickled_optimizer_has_its_outputs_and_its_requests_and_goes_on():
    then = stored()["optimizer"]
    optimizer = pickle.loads(then["pickle"])
    assert contents(optimizer.result().observations) == then["sites"]
    assert [(r.x, [rng.random() for rng in r.generators()]) for r in optimizer.pending] == then[
        "pending"
    ]
    while not optimizer.done:
        for request in optimizer.pending or optimizer.ask():
            optimizer.tell(request.x, [queue(request.x, rng) for rng in request.generators()])
    assert optimizer.result().replications == 100
