"""Vectorised simulators: the cost of a huge budget, what it buys, and a scalar run's overhead."""

import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks import tables
from benchmarks.measures import in_own_process, peak_gigabytes, timed
from benchmarks.problems.case import keyed
from benchmarks.runner import Study
from botorch_ext import minimize

CENTER = np.array([0.3, 0.6, 0.45, 0.7, 0.2])


def tilted(X):
    """Smooth, and no quadratic. The design was tried out on this one alone."""
    z = 2 * (X - CENTER)
    return (np.exp(z) - 1 - z).sum(-1) + 0.4 * z[..., 0] * z[..., 1]


def valley(X):
    u, v = 3 * X[..., 0] - 1.2, 3 * X[..., 1] - 1
    return np.log1p(10 * (v - u**2) ** 2 + (1 - u) ** 2)


def kinked(X):
    z = X - CENTER[:2]
    return np.maximum(3 * z, -z).sum(-1)


def creased(X):
    z = X - CENTER[:2]
    return np.maximum(3 * z.sum(-1), -z.sum(-1)) + 4 * (z**2).sum(-1)


def faceted(X):
    return ((X - CENTER[:2]) @ np.array([[4, -1, -0.5], [1, 1.5, -2]])).max(-1)


def rippled(X):
    z = X - CENTER[:2]
    return (4 * z**2 + 0.01 * (1 - np.cos(90 * z))).sum(-1)


# Each mean has a minimum of 0, and comes with its number of variables.
PROBLEMS = {
    "tilted": (tilted, 5),
    "valley": (valley, 2),
    "kinked": (kinked, 2),
    "rippled": (rippled, 2),
    "creased": (creased, 2),
    "faceted": (faceted, 2),
}


class Simulator:
    """Adds noise of variance 1 that is independent between sites, and times itself."""

    def __init__(self, mean):
        self.mean, self.seconds = mean, 0.0

    def __call__(self, X, rng, n):
        start = time.process_time()
        Y = rng.standard_normal((len(X), n))
        Y += self.mean(X)[:, None]
        self.seconds += time.process_time() - start
        return Y


def run(name, budget, seed=0, vectorized=True, **settings):
    mean, d = PROBLEMS[name]

    def scalar(x, rng):
        return mean(x) + keyed(x, rng).normal()

    simulate = Simulator(mean) if vectorized else scalar
    result = minimize(simulate, [(0, 1)] * d, budget, seed=seed, vectorized=vectorized, **settings)
    return result, float(mean(result.x)), simulate


def one_cost(budget):
    run("tilted", 60)  # imports
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.jsonl"
        seconds, (result, _, simulate) = timed(run, "tilted", budget, journal=path)
        sizes = peak_gigabytes(), path.stat().st_size / 1e6, len(result.observations)
    tables.row(f"{budget:.0e}", simulate.seconds, seconds - simulate.seconds, *sizes)


def cost(arguments):
    tables.header("Replications", "Simulator, s", "All else, s", "Peak GB", "Journal, MB", "Sites")
    for budget in (10**8, 10**9):
        in_own_process(one_cost, budget)


def gain(arguments):
    seeds = arguments.seeds
    tables.header(
        "Problem", "Regret at 1e5", "At 1e8", "Ratio", "Covered", "Gap held", "Gap finite"
    )
    for name in ("tilted", "valley", "kinked", "rippled"):
        is_smooth = name in ("tilted", "valley")
        before = stats.gmean([run(name, 10**5, seed)[1] for seed in seeds]) if is_smooth else np.nan
        runs = [run(name, 10**8, seed)[:2] for seed in seeds]
        after = stats.gmean([regret for _, regret in runs])
        claims = [
            (r.interval[0] <= y <= r.interval[1], y <= r.gap, r.gap < np.inf) for r, y in runs
        ]
        counts = (f"{count} of {len(runs)}" for count in np.sum(claims, 0))
        tables.row(name, before, after, after / before, *counts)


def kinks(arguments):
    tables.header("Problem", "Budget", "Gap held", "Gap finite", "Regret over gap: median", "Most")
    for name, budget in itertools.product(("kinked", "creased", "faceted"), (1500, 10**6)):
        runs = [run(name, budget, seed)[:2] for seed in arguments.seeds]
        shares = np.array([regret / result.gap for result, regret in runs])
        counts = (f"{own.sum()} of {len(runs)}" for own in (shares <= 1, shares > 0))
        tables.row(name, f"{budget:,}", *counts, np.median(shares), shares.max())


def equal(arguments):
    seeds = arguments.seeds
    tables.header("Problem", "Budget", "Scalar regret", "Vectorised", "Ratio, with 95% interval")
    for name, budget in (("tilted", 2000), ("valley", 60_000)):
        logs = np.log([[run(name, budget, s, kind)[1] for s in seeds] for kind in (False, True)])
        ends = np.exp(stats.ttest_ind(logs[1], logs[0]).confidence_interval())
        scalar, vectorized = np.exp(logs.mean(-1))
        ratio = f"{vectorized / scalar:.2f} ({ends[0]:.2f} to {ends[1]:.2f})"
        tables.row(name, f"{budget:,}", scalar, vectorized, ratio)


def overhead(arguments, budget=10_000, repeats=7):
    """A scalar run with no model, less the simulator's own time. The least of several repeats."""
    options = {"recommend": "sample", "replications": 500}
    rng = np.random.default_rng(0)

    def generators():
        for i in range(budget):
            np.random.Generator(np.random.PCG64(np.random.SeedSequence(2**127, spawn_key=(i,))))

    def simulate(x, rng):
        return rng.random()

    def whole(journal):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "run.jsonl" if journal else None
            minimize(simulate, [(0, 1)] * 2, budget, "random", options=options, journal=path)

    steps = [generators, lambda: [simulate(0, rng) for _ in range(budget)]]
    steps += [lambda: whole(False), lambda: whole(True)]
    times = np.min([[timed(step)[0] for step in steps] for _ in range(repeats)], 0)
    making, own, plain, recorded = (1e6 * times / budget).tolist()
    tables.header("A generator, µs", "A replication, µs", "Ratio", "With a journal, µs")
    tables.row(making, plain - own, (plain - own) / making, recorded - own)


STUDY = Study([cost, gain, kinks, equal, overhead], seeds=5, first_seed=1)
