"""CGLO and PGLO on the 25 peaks: the thesis's tables 4.2 and 5.3.

`arrival` models the clock unless `--sleep` is given. `speedup` always sleeps, so run it on a quiet
machine.
"""

import math
import os
import time

import numpy as np

from benchmarks.measures import timed, warm_up
from benchmarks.runner import Study
from benchmarks.tables import header, mean_and_error, row
from botorch_ext import maximize
from botorch_ext.problems import peaks

PEAKS = peaks()
SLEEP = 0.01
THESIS = {"published": True}


def sleeping(simulate):
    """A closure, so that workers need not import this module."""

    def slow(x, rng):
        time.sleep(SLEEP)
        return simulate(x, rng)

    return slow


def gaps(contenders, arguments):
    warm_up("pglo")
    header("method", "seeds", "mean gap", "median gap", "on the best peak", "CPU s a run")
    for method, options in contenders:
        runs = [
            timed(maximize, PEAKS.simulate, PEAKS.space, arguments.budget, method, seed, options)
            for seed in arguments.seeds
        ]
        found = [PEAKS.regret(result.x) for _, result in runs]
        hits = sum(np.abs(result.x - PEAKS.optimal_x).max() < 10 for _, result in runs)
        seconds = np.mean([seconds for seconds, _ in runs])
        row(method, len(runs), mean_and_error(found), np.median(found), hits, seconds)


def gap(arguments):
    gaps([("cglo", {})], arguments)


def thesis(arguments):
    gaps([("cglo", THESIS), ("pglo", THESIS)], arguments)


def time_to_one_percent(method, options, q, budget, seed, sleep):
    """Seconds until the recommendation is truly within 1%, or the run ends; and which it was.

    The modelled clock is the process's CPU time, plus 10 ms for every `q` replications of a batch.
    """
    clock = time.perf_counter if sleep else time.process_time
    start, rounds, spent, seconds, arrived = clock(), 0, 0, 0.0, False

    def watch(result):
        nonlocal rounds, spent, seconds, arrived
        rounds, spent = rounds + math.ceil((result.replications - spent) / q), result.replications
        seconds = clock() - start + (0 if sleep else rounds * SLEEP)
        arrived = PEAKS.regret(result.x) < 0.01 * PEAKS.optimal_value
        return arrived

    simulate, workers = (sleeping(PEAKS.simulate), q) if sleep else (PEAKS.simulate, 1)
    options = {**options, "batch_size": q}
    maximize(simulate, PEAKS.space, budget, method, seed, options, workers=workers, callback=watch)
    return seconds, arrived


def arrival(arguments):
    header("method", "q", "seconds", "arrived", "load average")
    warm_up("pglo")
    budget, seeds = arguments.budget, arguments.seeds
    starts = [("multistart-pattern", {"start": start}) for start in ("lhs", "qei")]
    for q in (8, 4, 1):
        for method, options in [("pglo", {}), *starts]:
            runs = [
                time_to_one_percent(method, options, q, budget, s, arguments.sleep) for s in seeds
            ]
            seconds, arrived = zip(*runs, strict=True)
            name, share = " ".join([method, *options.values()]), f"{sum(arrived)} of {len(seeds)}"
            row(name, q, mean_and_error(seconds), share, os.getloadavg()[0])


def speedup(arguments):
    header("q", "wall s", "speed-up", "planner's CPU s", "load average")
    warm_up("pglo")
    budget, simulate, walls = 2 * arguments.budget, sleeping(PEAKS.simulate), {}
    for q in (1, 4, 8):
        start = time.perf_counter()
        cpu, _ = timed(maximize, simulate, PEAKS.space, budget, "pglo", workers=q)
        walls[q] = time.perf_counter() - start
        row(q, walls[q], walls[1] / walls[q], cpu, os.getloadavg()[0])


STUDY = Study(
    [gap, thesis, arrival, speedup],
    seeds=30,
    options={
        "--budget": {"type": int, "default": 5000, "help": "`speedup` takes twice this"},
        "--sleep": {"action": "store_true"},
    },
)
