"""`compare` beside an equal split on shared streams, and `Estimate.from_series` on a queue.

The simulators are vectorised, which changes only their cost.
"""

import warnings

import numpy as np

from benchmarks import tables
from benchmarks.measures import timed
from benchmarks.problems.scenarios import CASES
from benchmarks.runner import Study, complete
from botorch_ext import Estimate, compare


def run(name, method, seed):
    case = CASES[name]
    order = np.random.default_rng(seed).permutation(len(case.truth)).tolist()  # any is the baseline

    def simulate(chosen, rng, n):
        return {output: values[chosen] for output, values in case.draw(rng, n).items()}

    scenarios, settings = dict(zip(order, order, strict=True)), {"seed": seed, "vectorized": True}
    seconds, table = timed(compare, simulate, scenarios, case.budget, **settings, **case.aims)
    ends = np.array([table.differences[i][table.objective].interval for i in order[1:]]).T
    truth = case.truth[order[1:]] - case.truth[order[0]]
    return {
        "best": table.best == 0,
        "regret": float(case.truth[table.best] - case.truth[0]),
        "held": 0 in table.contenders,
        "contenders": len(table.contenders),
        "covered": float(((ends[0] <= truth) & (truth <= ends[1])).mean()),
        "seconds": seconds,
    }


def equal_split(name, times, runs=2000):
    case, rng = CASES[name], np.random.default_rng(0)
    n = times * case.budget // len(case.truth)
    losses = (case.loss(case.draw(rng, n)) for _ in range(runs))
    return np.mean([own.argmin() == 0 and own[0] < np.inf for own in losses])


def selection(arguments):
    runs = complete(arguments, run)
    titles = ("Picks the best", "Equal split", "With three times", "Set holds it", "Its size")
    tables.header("Scenarios", "Budget", "Runs", *titles, "Intervals cover", "CPU s")
    for name in filter(runs.of, CASES):
        own, keys = runs.of(name), ("best", "held", "contenders", "covered", "seconds")
        best, held, size, covered, seconds = map(own.mean, keys)
        shares = (f"{one:.1%}" for one in (best, equal_split(name, 1), equal_split(name, 3), held))
        tables.row(
            name, f"{CASES[name].budget:,}", len(own), *shares, size, f"{covered:.1%}", seconds
        )


def series(arguments):
    """Waits in an M/M/1 queue that starts empty, by Lindley's recursion."""
    tables.header("Load", "Customers", "Covers", "Warns", "Covers if it does not", "Bias")
    for load, n in ((0.9, 2000), (0.9, 10_000), (0.9, 100_000), (0.7, 10_000)):
        rng, found = np.random.default_rng(arguments.first_seed), []
        for _ in range(2 * len(arguments.seeds)):
            walk = np.r_[0, (rng.exponential(1, n - 1) - rng.exponential(1 / load, n - 1)).cumsum()]
            with warnings.catch_warnings(record=True, action="always") as raised:
                one = Estimate.from_series(walk - np.minimum.accumulate(walk))
            found.append((one.mean - load / (1 - load), one.standard_error, bool(raised)))
        off, error, warns = np.array(found).T
        covers = np.abs(off) <= 1.96 * error
        quiet = f"{covers[warns == 0].sum()} of {(warns == 0).sum()}"
        tables.row(load, f"{n:,}", f"{covers.mean():.0%}", f"{warns.mean():.0%}", quiet, off.mean())


STUDY = Study(
    [selection, series],
    seeds=200,
    first_seed=8000,
    problems={"all": CASES},
    methods=["compare"],
    ours=["compare"],
)
