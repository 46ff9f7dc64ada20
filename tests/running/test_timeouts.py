"""Simulators that hang, exit, or start programs of their own."""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from botorch_ext import SimulationError, Space, minimize, read_journal

POINTS = Space([(0, 3)], integer=True)
QUICK = {"method": "random", "options": {"recommend": "sample", "replications": 2}}


def assert_ended(log):
    """The processes whose numbers are in the file `log`."""
    pids = [int(line) for line in log.read_text().split()]
    assert pids
    deadline = time.monotonic() + 20
    while (alive := [pid for pid in pids if _is_running(pid)]) and time.monotonic() < deadline:
        time.sleep(0.05)
    for pid in alive:
        psutil.Process(pid).kill()
    assert not alive


def _is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("workers", [1, 2])
def test_a_hang_is_a_failure_that_names_its_point_and_is_not_run_again(workers, tmp_path):
    def simulate(x, rng):
        while x[0] == 2:
            sum(range(10**12))  # never lets another thread or a signal handler run
        return rng.normal(x[0])

    settings = {"workers": workers, "timeout": 0.5, "journal": tmp_path / "run.jsonl", **QUICK}
    with pytest.raises(SimulationError, match=r"at x = \[2\] took longer than `timeout` = 0.5 s"):
        minimize(simulate, POINTS, 8, **settings)
    data = minimize(simulate, POINTS, 8, on_error="skip", **settings).observations
    assert data.failures.tolist() == [2 * (x[0] == 2) for x in data.X]
    assert minimize(pytest.fail, POINTS, 8, on_error="skip", **settings).replications == 8
    assert read_journal(settings["journal"]).failures.sum() == 2


def test_the_time_is_for_one_replication_and_not_for_loading():
    class Slow:
        def __setstate__(self, state):
            time.sleep(1.5)

        def __call__(self, x, rng):
            time.sleep(0.15)
            return rng.normal()

    (simulate := Slow()).size = 1
    assert minimize(simulate, POINTS, 8, timeout=1, **QUICK).observations.count.sum() == 8


def test_programs_end_with_the_replication_that_timed_out(tmp_path):
    log = tmp_path / "pids"

    def simulate(x, rng):
        if x[0] == 2:
            apart = subprocess.Popen(["sleep", "600"], start_new_session=True)
            with open(log, "a") as file:
                print(apart.pid, file=file, flush=True)
                subprocess.run("sleep 600 & echo $!", shell=True, stdout=file)  # an orphan
            apart.wait()
        return rng.normal()

    minimize(simulate, POINTS, 8, timeout=1, on_error="skip", **QUICK)
    assert_ended(log)


SCRIPT = """
import os, subprocess, sys
from botorch_ext import minimize

def simulate(x, rng, log=sys.argv[1]):
    program = subprocess.Popen(["sleep", "600"])
    with open(log, "a") as file:
        print(os.getpid(), program.pid, file=file)
    sum(range(10**14))

minimize(simulate, [(0, 1)], 100, workers=2)
"""


def test_hung_workers_and_their_programs_end_with_a_killed_run(tmp_path):
    (log := tmp_path / "pids").touch()
    with subprocess.Popen([sys.executable, "-c", SCRIPT, log]) as process:
        while log.read_text().count("\n") < 2:
            assert process.poll() is None
            time.sleep(0.05)
        process.kill()
    assert_ended(log)


def test_an_executor_cannot_cancel_and_says_so():
    release = threading.Event()

    def simulate(x, rng):
        return release.wait() if x[0] == 2 else rng.normal()

    with ThreadPoolExecutor(1) as threads, pytest.warns(UserWarning, match="cannot cancel"):
        result = minimize(
            simulate, POINTS, 8, executor=threads, timeout=0.5, on_error="skip", **QUICK
        )
    release.set()
    assert (result.observations.failures.sum(), result.replications) == (2, 8)


@pytest.mark.parametrize("workers", [1, 2])
def test_sys_exit_is_a_failed_replication(workers):
    def simulate(x, rng):
        return sys.exit(3) if x[0] == 2 else rng.normal()

    with pytest.raises(SimulationError, match=r"x = \[2\] called sys.exit\(3\)"):
        minimize(simulate, POINTS, 8, workers=workers, **QUICK)
    result = minimize(simulate, POINTS, 8, workers=workers, on_error="skip", **QUICK)
    assert result.observations.failures.sum() == 2
