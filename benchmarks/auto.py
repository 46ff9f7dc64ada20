"""How often `auto`'s interval covers the truth, and how its time and regret follow the budget.

Usage: python benchmarks/auto.py {coverage,scaling} [--seeds N]
"""

import argparse

import common
import numpy as np
from compare_suite import FIRST_SEED, Case

from botorch_ext import minimize, problems


def bowl(x):
    """From 0 to about 1 on the unit square."""
    return (x[0] - 0.3) ** 2 + 1.5 * (x[1] - 0.6) ** 2


# The true mean, and one output given that mean.
OUTPUTS = {
    "Normal": (bowl, lambda mean, rng: rng.normal(mean, 0.5)),
    "Normal, flat mean": (lambda x: 0.0, lambda mean, rng: rng.normal(mean)),
    "Student, 3 df": (bowl, lambda mean, rng: mean + 0.3 * rng.standard_t(3)),
    "Exponential": (lambda x: 1 + 2 * bowl(x), lambda mean, rng: rng.exponential(mean)),
    "Lognormal, σ = 1": (lambda x: 1 + 2 * bowl(x), lambda m, rng: m * rng.lognormal(-0.5, 1)),
    "0/1, best mean 0.3": (lambda x: 0.3 + bowl(x) / 2, lambda mean, rng: rng.random() < mean),
    "0/1, best mean 0.02": (lambda x: 0.02 + bowl(x) / 2, lambda mean, rng: rng.random() < mean),
}


def covered_and_width(mean, draw, budget, seed):
    result = minimize(lambda x, rng: draw(mean(x), rng), [(0, 1)] * 2, budget, seed=seed)
    low, high = result.interval
    return low <= mean(result.x) <= high, high - low


def coverage(seeds):
    """The width is also given in standard deviations of one output at the optimum."""
    common.header("Output", "Budget", "Covered", "Median width", "In standard deviations")
    total = []
    for name, (mean, draw) in OUTPUTS.items():
        rng = np.random.default_rng(0)
        sd = np.std([draw(mean([0.3, 0.6]), rng) for _ in range(100_000)])
        for budget in (200, 2000):
            covered, widths = zip(
                *(covered_and_width(mean, draw, budget, seed) for seed in seeds), strict=True
            )
            width = float(np.median(widths))
            common.row(name, f"{budget:,}", f"{sum(covered)}/{len(seeds)}", width, width / sd)
            total += covered
    print(f"\nCovered in {sum(total)} of {len(total)} runs")


def scaling(seeds):
    common.header("Problem", "Budget", "Regret", "Optimiser's CPU s", "Over the row above")
    for make in (problems.camel_back, problems.hartman4):
        problem, before = make(noise=1.0), None
        for budget in (100, 1000, 10_000, 100_000):
            times, regrets = [], []
            for seed in seeds:
                case = Case(problem, budget, replications=0, design=0)
                seconds, result = common.timed(
                    minimize, case.simulate, case.space, budget, seed=seed
                )
                times.append(seconds - case.simulator_seconds)
                regrets.append(problem.regret(result.x))
            now = float(np.mean(times))
            growth = now / before if before else ""
            common.row(problem.name, f"{budget:,}", common.mean_and_error(regrets), now, growth)
            before = now


if __name__ == "__main__":
    parts = {"coverage": (coverage, 30), "scaling": (scaling, 10)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_args()
    minimize(lambda x, rng: rng.normal(), [(0, 1)], 30)  # so that no timing includes imports
    for name in arguments.parts:
        part, count = parts[name]
        part(range(FIRST_SEED, FIRST_SEED + (arguments.seeds or count)))
