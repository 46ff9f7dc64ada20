"""Stored runs with several outputs still open, and go on."""

import gzip
import pickle
import shutil

from helpers import DATA

from botorch_ext import Estimate, minimize, read_journal

SPACE = {"rate": (1.1, 3.0)}
AIMS = {"objective": "cost", "subject_to": {"wait": (None, 2.0)}, "seed": 3}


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
