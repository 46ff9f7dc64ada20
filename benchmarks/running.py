"""The runner's cost a replication, and the gain from workers.

Usage: python benchmarks/running.py [overhead] [workers]
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import common

from botorch_ext import minimize, problems


def free(x, rng):
    return x[0]


def run(budget, **settings):
    """Random search with no model, so that all the time is the runner's."""
    options = {"recommend": "sample", "replications": 100}
    return minimize(free, [(0, 1)] * 2, budget, "random", options=options, **settings)


def overhead():
    run(1000)
    common.header("Replications", "µs each", "With a journal", "Peak MB", "On 2 workers, wall µs")
    for budget in (10_000, 100_000):
        plain = common.timed(run, budget)[0]
        with tempfile.TemporaryDirectory() as folder:
            recorded = common.timed(run, budget, journal=Path(folder) / "run.jsonl")[0]
        start = time.perf_counter()
        run(budget, workers=2)
        parallel = time.perf_counter() - start
        tracemalloc.start()
        run(budget)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        each = 1e6 / budget
        common.row(f"{budget:,}", plain * each, recorded * each, peak, parallel * each)


def workers(budget=5000, seeds=range(3)):
    problem = problems.camel_back()

    def slow(x, rng):
        time.sleep(0.02)
        return problem.simulate(x, rng)

    minimize(problem.simulate, problem.space, 50)
    common.header("Seed", "1 worker, s", "4 workers, s", "Ratio", "Regret on 1", "Regret on 4")
    for seed in seeds:
        seconds, regrets = [], []
        for count in (1, 4):
            start = time.perf_counter()
            result = minimize(slow, problem.space, budget, seed=seed, workers=count)
            seconds.append(time.perf_counter() - start)
            regrets.append(problem.regret(result.x))
        common.row(seed, *seconds, seconds[0] / seconds[1], *regrets)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["overhead", "workers"]:
        {"overhead": overhead, "workers": workers}[part]()
