"""Kill runs of every kind at random moments, and count the recorded replications that suffer.

It exits with 1 if any does.
"""

import multiprocessing
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks import tables
from benchmarks.problems.case import keyed
from benchmarks.runner import Study
from botorch_ext import Optimizer, minimize, read_journal

MODES = {
    "Serial": {},
    "Workers": {"workers": 3},
    "Timeouts": {"workers": 2, "timeout": 0.3, "on_error": "skip"},
    "Asynchronous": {"workers": 3, "asynchronous": True},
    "Optimizer": None,
}


def _victim(mode, journal, log, budget, seed):
    def simulate(x, rng):
        """Its output tells the replication, and is noted before it returns."""
        value = float((x[0] - 1.5) ** 2 + keyed(x, rng).normal())
        with open(log, "a") as file:
            print(repr(value), file=file)
        time.sleep(600 if mode == "Timeouts" and int(value * 1e6) % 40 == 0 else 0.01)
        return value

    if MODES[mode] is not None:
        minimize(simulate, [(0, 5)], budget, seed=seed, journal=journal, **MODES[mode])
        return
    optimizer = Optimizer([(0, 5)], budget, maximize=False, seed=seed, journal=journal)
    while not optimizer.done:
        for request in optimizer.pending or optimizer.ask():
            for rng in request.generators():
                optimizer.tell(request.x, [simulate(request.x, rng)])


def kill_and_resume(mode, folder, seed, most_kills, budget=150):
    """Kill a run until it ends. Count the kills, and what was lost or repeated."""
    journal, log = Path(folder, f"{mode}{seed}.jsonl"), Path(folder, f"{mode}{seed}.log")
    log.touch()
    rng, recorded, kills, lost = np.random.default_rng(seed), {}, 0, 0
    context = multiprocessing.get_context("forkserver")  # which saves importing torch each time
    context.set_forkserver_preload(["botorch_ext.api", "botorch_ext.methods.auto", __name__])
    while True:
        before, process = (
            log.stat().st_size,
            context.Process(target=_victim, args=(mode, journal, log, budget, seed)),
        )
        process.start()
        # Most kills fall among replications and plans, and some in the replay.
        while rng.random() < 0.995 and log.stat().st_size == before and process.is_alive():
            time.sleep(0.005)
        process.join(rng.uniform(0, 0.2) if kills < most_kills else None)
        process.kill()
        process.join()
        calls, data = Counter(map(float, log.read_text().split())), None
        if journal.exists() and journal.read_bytes().count(b"\n"):
            data = read_journal(journal)
            values = {v for x in data.X for v in data.values(x).tolist()}
            lost += len(recorded.keys() - values)
            recorded = {v: calls[v] for v in values} | recorded
        if process.exitcode == 0:
            repeated = sum(calls[v] != count for v, count in recorded.items())
            return kills, lost + budget - data.replications, repeated
        assert process.exitcode == -9, f"The run failed with exit code {process.exitcode}."
        kills += 1


def harm(arguments):
    tables.header("Mode", "Runs", "Kills", "Recorded and lost", "Recorded and run again")
    each, harmed = arguments.kills, 0
    with tempfile.TemporaryDirectory() as folder:
        for mode in MODES:
            totals, runs = np.zeros(3, dtype=int), 0
            while totals[0] < each:
                totals += kill_and_resume(mode, folder, runs, each - totals[0])
                runs += 1
            tables.row(mode, runs, *totals)
            harmed += np.abs(totals[1:]).sum()
    sys.exit(bool(harmed))


STUDY = Study([harm], options={"--kills": {"type": int, "default": 40, "help": "of each kind"}})
