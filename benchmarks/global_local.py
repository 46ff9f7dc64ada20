"""CGLO and PGLO on the 25 peaks: the thesis's tables 4.2 and 5.3.

python benchmarks/global_local.py {gap,thesis,arrival,speedup} [--seeds N] [--sleep] [--quick]

`arrival` models the clock unless `--sleep` is given. `speedup` always sleeps, so run it on a quiet
machine.
"""

import argparse
import math
import os
import time

from common import header, mean_and_error, row, timed

# isort: split
import numpy as np
from compare_suite import FIRST_SEED

from botorch_ext import maximize
from botorch_ext.problems import peaks

PEAKS = peaks()
SLEEP = 0.01
THESIS = {"published": True}


def sleeping(simulate):
    """A closure, so that workers need not import this script."""

    def slow(x, rng):
        time.sleep(SLEEP)
        return simulate(x, rng)

    return slow


def seeds_of(arguments):
    return range(FIRST_SEED, FIRST_SEED + (2 if arguments.quick else arguments.seeds))


def gaps(method, options, budgets, arguments):
    header("method", "budget", "seeds", "mean gap", "median gap", "on the best peak", "CPU s a run")
    seeds = seeds_of(arguments)
    for budget in [1000] if arguments.quick else arguments.budgets or budgets:
        runs = [
            timed(maximize, PEAKS.simulate, PEAKS.space, budget, method, s, options) for s in seeds
        ]
        found = [PEAKS.regret(result.x) for _, result in runs]
        hits = sum(np.abs(result.x - PEAKS.optimal_x).max() < 10 for _, result in runs)
        seconds = np.mean([seconds for seconds, _ in runs])
        row(method, budget, len(seeds), mean_and_error(found), np.median(found), hits, seconds)


def gap(arguments):
    gaps("cglo", {}, [5000, 10_000], arguments)


def thesis(arguments):
    gaps("cglo", THESIS, [5000], arguments)
    gaps("pglo", THESIS, [5000], arguments)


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
    budget = 600 if arguments.quick else 5000
    seeds = seeds_of(arguments)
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
    budget, simulate, walls = (
        300 if arguments.quick else (arguments.budgets or [10_000])[0],
        sleeping(PEAKS.simulate),
        {},
    )
    for q in (1, 4, 8):
        start = time.perf_counter()
        cpu, _ = timed(maximize, simulate, PEAKS.space, budget, "pglo", workers=q)
        walls[q] = time.perf_counter() - start
        row(q, walls[q], walls[1] / walls[q], cpu, os.getloadavg()[0])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gap, thesis, arrival, speedup)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--budgets", type=int, nargs="+")
    parser.add_argument("--sleep", action="store_true")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    maximize(PEAKS.simulate, PEAKS.space, 40, "pglo")  # so that no timing includes imports
    for name in arguments.parts:
        parts[name](arguments)
