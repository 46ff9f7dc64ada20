"""Planning while replications run."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from botorch_ext import minimize, read_journal

SQUARE = [(0, 1)] * 2


def bowl(x, rng):
    time.sleep(np.random.default_rng().exponential(0.002))
    return 5 * ((x - 0.3) ** 2).sum() + 0.3 * rng.normal()


def ahead(simulate, budget, **settings):
    with ThreadPoolExecutor(4) as threads:
        return minimize(
            simulate, SQUARE, budget, executor=threads, workers=4, asynchronous=True, **settings
        )


def contents(data):
    return sorted((x.tolist(), sorted(data.values(x))) for x in data.X)


def test_a_straggler_holds_nobody_up():
    calls, others_done = iter(range(10**6)), threading.Event()

    def simulate(x, rng):
        if (call := next(calls)) == 200:
            others_done.set()
        assert call != 5 or others_done.wait(120)
        return bowl(x, rng)

    result = ahead(simulate, 300)
    assert (result.replications, next(calls)) == (300, 300)
    assert np.abs(result.x - 0.3).max() < 0.1


def test_its_journal_replays_to_the_same_answer_and_resumes(tmp_path):
    path, calls = tmp_path / "run.jsonl", []

    def counted(x, rng):
        calls.append(x)
        return bowl(x, rng)

    cut = ahead(counted, 300, journal=path, callback=lambda result: result.replications > 100)
    assert (cut.stop_reason, cut.replications) == ("callback", len(calls))
    whole = ahead(counted, 300, journal=path)
    assert whole.replications == len(calls) == 300
    assert contents(read_journal(path)) == contents(whole.observations)
    again = ahead(pytest.fail, 300, journal=path)
    assert path.read_text().count('"stage"') == 1  # the method never had to start afresh
    assert again.x.tolist() == whole.x.tolist()
    assert again.interval == pytest.approx(whole.interval)


def test_it_stops_on_a_tolerance_with_nothing_left_running():
    calls = []
    result = ahead(lambda x, rng: calls.append(x) or bowl(x, rng), 10**6, tolerance=0.1)
    assert (result.stop_reason, result.replications) == ("tolerance", len(calls))


def test_it_is_refused_where_it_could_do_nothing():
    with pytest.raises(ValueError, match="needs several `workers`"):
        minimize(pytest.fail, SQUARE, 100, asynchronous=True)
    with pytest.raises(ValueError, match=r"cannot be `asynchronous`.*'auto', 'random'"):
        ahead(pytest.fail, 100, method="tsso")
