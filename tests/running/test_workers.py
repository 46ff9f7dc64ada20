"""Replications in other processes."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

from botorch_ext import SimulationError, Space, minimize, problems, read_journal

PROBLEM = problems.camel_back()
LINE = [(0, 5)]
NO_MODEL = {"method": "random", "options": {"recommend": "sample", "replications": 4}}


def run(simulate=PROBLEM.simulate, **settings):
    return minimize(simulate, PROBLEM.space, 160, options={"batch_size": 30}, **settings)


def outputs(result):
    data = result.observations
    return [(x.tolist(), data.values(x).tolist()) for x in data.X], result.x.tolist()


@pytest.fixture(scope="module")
def serial():
    return outputs(run())


def killing_once(marker, after):
    """The test problem, in a process that is killed the first time that it gets this far."""
    simulate, marker = PROBLEM.simulate, str(marker)

    def deadly(x, rng):
        value = simulate(x, rng)
        if x.tolist() == after and not os.path.exists(marker):
            open(marker, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return value

    return deadly


def test_two_workers_and_threads_match_a_serial_run(serial):
    assert outputs(run(workers=2)) == serial
    with ThreadPoolExecutor(3) as threads:
        assert outputs(run(executor=threads)) == serial
        assert threads.submit(abs, -1).result() == 1


def test_killing_a_worker_changes_nothing(serial, tmp_path):
    simulate = killing_once(tmp_path / "killed", after=serial[0][-5][0])
    assert outputs(run(simulate, workers=2)) == serial
    assert (tmp_path / "killed").exists()


def test_dask_matches_a_serial_run_even_if_a_worker_is_killed(serial, tmp_path):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        assert outputs(run(executor=client.get_executor())) == serial
        simulate = killing_once(tmp_path / "killed", after=serial[0][-5][0])
        assert outputs(run(simulate, executor=client.get_executor(), workers=2)) == serial
    assert (tmp_path / "killed").exists()


def test_workers_share_one_point_without_torch_or_extra_threads(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")

    def inspect(x, rng):
        import threadpoolctl

        assert "torch" not in sys.modules
        threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        assert threads <= max(1, os.cpu_count() // 2)
        time.sleep(0.05)
        return os.getpid()

    result = minimize(inspect, Space([(1, 1)]), 80, workers=2, **NO_MODEL)
    assert len(set(result.observations.values([1])) - {os.getpid()}) == 2


def test_a_replication_that_always_kills_its_worker_is_given_up_alone():
    def simulate(x, rng):
        if x[0] == 2 and not doomed - {rng.random()}:
            os.kill(os.getpid(), signal.SIGKILL)
        return 1.0

    space = Space([(0, 4)], integer=True)
    draws = minimize(lambda x, rng: rng.random(), space, 20, **NO_MODEL).observations.values([2])
    doomed = {draws[1]}
    data = minimize(simulate, space, 20, workers=2, on_error="skip", **NO_MODEL).observations
    assert (data.failures.sum(), data.failures[data.index([2])], data.count.sum()) == (1, 1, 19)
    with pytest.raises(SimulationError, match=r"Replication 1 at x = \[2\] killed its worker"):
        minimize(simulate, space, 20, workers=2, **NO_MODEL)


def test_an_error_in_a_worker_comes_home_with_its_traceback(tmp_path):
    class AwkwardError(Exception):
        def __init__(self, a, b):  # cannot be unpickled
            super().__init__(a + b)

    log = str(tmp_path / "finished")

    def simulate(x, rng):
        if x[0] > 4.5:
            raise AwkwardError("queue ", "overflow")
        with open(log, "a") as file:
            file.write(".")
        return 0.0

    with pytest.raises(SimulationError, match="queue overflow") as caught:
        minimize(simulate, LINE, 200, workers=2, **NO_MODEL)
    assert "in simulate" in caught.value.__cause__.__notes__[0]
    assert caught.value.result.replications == os.path.getsize(log)


def test_a_dead_executor_is_an_error_and_not_a_failed_replication():
    threads = ThreadPoolExecutor(1)
    threads.shutdown()
    with pytest.raises(SimulationError, match="could not be run in 3 attempts"):
        run(executor=threads, on_error="skip")


def test_streams_differ_by_seed_site_and_replication_unless_common():
    def draws(seed=0, **options):
        options = {"recommend": "sample", **options}
        space = Space([(0, 2)], integer=True)
        data = minimize(
            lambda x, rng: rng.random(), space, 12, "random", seed, options
        ).observations
        return np.array([data.values([x]) for x in range(3)])

    assert len(np.unique([draws(0), draws(1)])) == 24
    common = draws(common_random_numbers=True)
    assert (common == common[0]).all()
    assert len(set(common[0])) == 4


SCRIPT = """
import sys, time
from botorch_ext import minimize

def simulate(x, rng):
    time.sleep(0.02 if x[0] > 0.02 else 0.5)
    return rng.normal()

try:
    minimize(simulate, [(0, 1)], 100_000, workers=2, journal=sys.argv[1])
except KeyboardInterrupt as interrupt:
    print(interrupt.result.replications, interrupt.result.stop_reason)
"""


@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_no_worker_outlives_its_run(how, tmp_path):
    journal = tmp_path / "run.jsonl"
    command = [sys.executable, "-c", SCRIPT, str(journal)]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while not journal.exists() or journal.read_text().count("\n") < 10:
            assert process.poll() is None
            time.sleep(0.05)
        children = psutil.Process(process.pid).children()
        if how == "kill":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)
        printed = process.communicate(timeout=120)[0].decode()  # the workers hold this pipe too
    assert len(children) >= 2
    alive = psutil.wait_procs(children, timeout=3)[1]
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)
    if how == "ctrl-c":
        assert printed.split() == [str(read_journal(journal).replications), "interrupted"]


def test_an_executor_without_workers_is_kept_busy_and_its_run_is_reproducible(tmp_path):
    def run_on(executor, simulate, **settings):
        options = {"recommend": "sample"} | settings.pop("options", {})
        return minimize(simulate, LINE, 32, "random", 0, options, executor=executor, **settings)

    eight = threading.Barrier(8)

    def together(x, rng):
        eight.wait(60)
        time.sleep(0.25)  # so that each replication is a chunk of its own
        return rng.normal(x[0])

    def alone(x, rng):
        return rng.normal(x[0])

    with ThreadPoolExecutor(8) as wide, ThreadPoolExecutor(2) as narrow:
        whole = outputs(run_on(wide, together))
        run_on(narrow, alone, journal=tmp_path / "run", callback=lambda result: True)
        assert outputs(run_on(wide, together, journal=tmp_path / "run")) == whole
    assert (tmp_path / "run").read_text().count('"stage"') == 1
    assert outputs(run_on(None, alone, options={"batch_size": 8})) == whole


def test_an_executor_that_ran_nothing_in_time_is_named():
    release = threading.Event()
    with ThreadPoolExecutor(1) as threads:
        threads.submit(release.wait, 120)
        with pytest.raises(SimulationError, match="executor has a free worker"):
            run(executor=threads, max_seconds=0.1)
        release.set()
