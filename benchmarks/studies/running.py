"""The gain from workers, how busy they are, and what it costs to resume."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import tables
from benchmarks.measures import in_own_process, peak_gigabytes, timed
from benchmarks.problems import rough
from benchmarks.runner import Study
from botorch_ext import minimize, problems


def workers(arguments):
    budget, problem = arguments.budget, problems.camel_back()

    def slow(x, rng):
        time.sleep(0.02)
        return problem.simulate(x, rng)

    minimize(problem.simulate, problem.space, 50)
    tables.header("Seed", "1 worker, s", "4 workers, s", "Ratio", "Regret on 1", "Regret on 4")
    for seed in range(3):
        seconds, regrets = [], []
        for count in (1, 4):
            start = time.perf_counter()
            result = minimize(slow, problem.space, budget, seed=seed, workers=count)
            seconds.append(time.perf_counter() - start)
            regrets.append(problem.regret(result.x))
        tables.row(seed, *seconds, seconds[0] / seconds[1], *regrets)


def _sleepy(log, problem, median):
    """The problem's simulator with lognormal run times, which notes when each began and ended."""

    def simulate(x, rng):
        start, value = time.time(), problem.simulate(x, rng)
        time.sleep(median * np.random.default_rng().lognormal())
        with open(log, "a") as file:
            print(start, time.time(), file=file)
        return value

    return simulate


def busy(arguments, count=32, seeds=5):
    """The share of the workers' time in the simulator, from its first call to its last return."""
    from distributed import Client, LocalCluster

    problem = rough.queues()
    run = partial(minimize, space=problem.space, budget=arguments.budget)
    tables.header("Mode", "Runs", "Seconds", "Busy", "Regret")
    regrets = [problem.regret(run(problem.simulate, seed=seed).x) for seed in range(2 * seeds)]
    tables.row("Serial, no sleep", 2 * seeds, "", "", tables.mean_and_error(regrets))

    def measure(title, runs, **settings):
        found = []
        for seed in range(runs):
            with tempfile.NamedTemporaryFile() as log:
                result = run(_sleepy(log.name, problem, 0.2), seed=seed, workers=count, **settings)
                start, end = np.loadtxt(log.name).T
            span = end.max() - start.min()
            found.append((span, (end - start).sum() / (count * span), problem.regret(result.x)))
        seconds, share, regret = np.transpose(found)
        regret = tables.mean_and_error(regret) if runs > 1 else regret[0]
        tables.row(title, runs, seconds.mean(), f"{share.min():.1%} to {share.max():.1%}", regret)

    measure("Asynchronous", seeds, asynchronous=True)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": count // 2}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        measure("Asynchronous, on Dask", 1, asynchronous=True, executor=client.get_executor())
    measure("In batches", 1)


def seconds_and_peak(budget, journal):
    """Of random search with no model and a free simulator, so that both are the runner's."""
    options = {"recommend": "sample", "replications": 100}
    settings = {"method": "random", "options": options, "journal": journal}
    seconds, _ = timed(minimize, lambda x, rng: x[0], [(0, 1)] * 2, budget, **settings)
    return seconds, 1000 * peak_gigabytes()


def resume(arguments):
    """The peak memory of a run with 100 times the budget, and of the same call on its journal."""
    tables.header("Call", "Seconds", "Peak MB")
    with tempfile.TemporaryDirectory() as folder:
        settings = 100 * arguments.budget, Path(folder) / "run.jsonl"
        for title in ("Run", "Resume"):
            tables.row(title, *in_own_process(seconds_and_peak, *settings))


STUDY = Study([workers, busy, resume], options={"--budget": {"type": int, "default": 5000}})
