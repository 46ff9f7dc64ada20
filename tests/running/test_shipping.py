"""A simulator's way to its workers, and the data that it holds there."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

from botorch_ext import SimulationError, minimize

QUICK = {"method": "random", "options": {"recommend": "sample", "replications": 4}}

SCRIPT = """
import functools, os, sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
import numpy as np
from botorch_ext import minimize

LOG, TABLE = sys.argv[1], None

def note(what):
    with open(LOG, "a") as file:
        print(what, os.getpid(), file=file)

@functools.cache
def load():
    note("cached")
    return np.ones(50_000_000)  # so much that a pool might take it for a leak

def simulate(x, rng):
    global TABLE
    if TABLE is None:
        TABLE = note("global") or 1
    return rng.normal() + (load()[0] if x[0] > 0.5 else 0)

if __name__ == "__main__":
    executor = ProcessPoolExecutor(2, get_context("spawn")) if sys.argv[2] == "pool" else None
    options = {"recommend": "sample", "replications": 4}
    minimize(simulate, [(0, 1)], 400, "random", options=options, workers=2, executor=executor)
"""


@pytest.mark.parametrize("where", ["workers", pytest.param("pool", marks=pytest.mark.slow)])
def test_a_script_loads_its_data_once_in_each_worker(where, tmp_path):
    (script := tmp_path / "study.py").write_text(SCRIPT)
    subprocess.run([sys.executable, script, tmp_path / "log", where], check=True)
    loads = (tmp_path / "log").read_text().splitlines()
    assert 2 <= len(loads) == len(set(loads)) <= 4
    assert {line.split()[0] for line in loads} == {"global", "cached"}


def test_an_unpicklable_simulator_runs_on_threads_and_is_an_error_elsewhere():
    lock = threading.Lock()

    def simulate(x, rng):
        with lock:
            return rng.normal()

    with ThreadPoolExecutor(2) as threads:
        assert minimize(simulate, [(0, 1)], 20, executor=threads, **QUICK).replications == 20
    for settings in ({"workers": 2}, {"timeout": 5}):
        with pytest.raises(SimulationError, match="cannot be pickled"):
            minimize(simulate, [(0, 1)], 20, on_error="skip", **settings, **QUICK)


def test_a_simulator_that_a_worker_cannot_load_is_an_error():
    class Homesick:
        def __reduce__(self):
            return __import__, ("a_module_that_is_not_there",)

        def __call__(self, x, rng):
            return 0

    with pytest.raises(SimulationError, match=r"cannot load.*a_module_that_is_not_there"):
        minimize(Homesick(), [(0, 1)], 20, workers=2, on_error="skip", **QUICK)


def test_dask_plans_ahead_and_its_faults_are_errors(tmp_path):
    lock, line = threading.Lock(), [(0, 1)]
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=1, threads_per_worker=4, **settings) as cluster,
        Client(cluster) as client,
    ):
        dask = {"executor": client.get_executor(), "workers": 4}
        result = minimize(lambda x, rng: rng.normal(9 * x[0]), line, 150, asynchronous=True, **dask)
        assert (result.replications, result.x[0] < 0.2) == (150, True)
        with pytest.raises(SimulationError, match="cannot be pickled"):
            minimize(lambda x, rng: lock.locked(), line, 20, **dask, **QUICK)
        with pytest.raises(SimulationError, match="executor is alive") as caught:
            minimize(
                lambda x, rng: rng.normal(),
                line,
                80,
                callback=lambda _: client.close(),
                **dask,
                **QUICK,
            )
        assert caught.value.result.replications == 8
        with pytest.raises(SimulationError, match="executor is alive"):
            minimize(lambda x, rng: rng.normal(), line, 20, on_error="skip", **dask, **QUICK)
