"""Whether `result.gap` and a stop on `tolerance` are true, and how soon the stop comes.

Usage: python benchmarks/stopping.py [claims] [promptness] [models] [--seeds 10]. It resumes.
"""

import argparse
from functools import cache
from pathlib import Path

import common
import multimodal
import numpy as np
import rough
import torch
from compare_suite import FIRST_SEED

from botorch_ext import maximize, minimize, problems
from botorch_ext.acquisition import optimality_gap
from botorch_ext.models import StochasticKrigingGP

# Each problem, a tolerance, a budget for runs that have one, and a budget for runs that spend it.
TUNED_ON = {
    "branin": (lambda: problems.branin(noise=0.2), 0.02, 20_000, 500),
    "camel-back": (problems.camel_back, 0.1, 20_000, 1500),
    "hartman4": (lambda: problems.hartman4(noise=0.2), 0.05, 20_000, 1000),
    "peaks": (problems.peaks, 0.5, 20_000, 3000),
    "gramacy-lee": (problems.gramacy_lee, 0.1, 20_000, 1000),
    "queues": (rough.queues, 0.3, 20_000, 1000),
    "well": (rough.well, 0.05, 20_000, 600),
    "rare_loss": (rough.rare_loss, 1.0, 20_000, 2000),
    "eggholder": (lambda: multimodal.HELD_OUT["Eggholder"]().problem, 10.0, 20_000, 3000),
    "alpine": (lambda: multimodal.HELD_OUT["Alpine-4"]().problem, 1.0, 20_000, 3000),
    "hartmann3": (problems.hartmann3, 0.15, 20_000, 2000),
}
HELD_OUT = {
    "goldstein-price": (lambda: problems.goldstein_price(noise=0.2), 0.1, 20_000, 1000),
    "inventory": (problems.inventory, 0.5, 20_000, 1000),
    "basins": (rough.basins, 3.0, 20_000, 1500),
    "cliff": (rough.cliff, 0.1, 20_000, 1000),
    "corner": (rough.corner, 0.3, 20_000, 3000),
    "staffing": (rough.staffing, 1.0, 20_000, 1000),
}
CASES = {**TUNED_ON, **HELD_OUT}
SMOOTH = ("branin", "camel-back", "hartman4", "goldstein-price", "hartmann3", "inventory")
# The first two took part in the design of `optimality_gap`, and the others did not.
ONLY_MODELLED = ("ackley2", "griewank2", "levy2", "schwefel2", "xiong", "ripples", "rosenbrock4")
BUDGETS = np.round(40 * 1.5 ** np.arange(16)).astype(int).tolist()


@cache
def problem_of(name):
    return CASES[name][0]()


def run(name, seed, budget, tolerance=None):
    problem = problem_of(name)

    def simulate(x, rng):
        # Shared streams would cancel the added noise of the papers' test functions.
        is_added = problem.source != "ours" and name != "inventory"
        return problem.simulate(x, rough.keyed(x, rng) if is_added else rng)

    search = maximize if problem.maximize else minimize
    result = search(simulate, problem.space, budget, seed=seed, tolerance=tolerance)
    return {
        "regret": float(problem.regret(result.x)),
        "gap": result.gap,
        "spent": result.replications,
        "stopped": result.stop_reason == "tolerance",
    }


class Runs:
    """Makes each run once, and keeps it in a file."""

    def __init__(self, path):
        self.path, self.known = path, {tuple(r["key"]): r for r in common.read_runs(path)}

    def __call__(self, *key):
        if key not in self.known:
            self.known[key] = {"key": key, **run(*key)}
            common.store_run(self.path, self.known[key])
        return self.known[key]


def claims(runs, names, seeds):
    titles = ("Tolerance", "Stopped", "Within it", "Median spent", "Budget", "Finite gaps", "True")
    common.header("Problem", *titles, "Median gap", "Median regret")
    totals = np.zeros(4, dtype=int)
    for name in names:
        _, tolerance, most, budget = CASES[name]
        stopped = [r for seed in seeds if (r := runs(name, seed, most, tolerance))["stopped"]]
        spent = [runs(name, seed, budget) for seed in seeds]
        finite = [r for r in spent if r["gap"] < np.inf]
        within = sum(r["regret"] <= tolerance for r in stopped)
        true = sum(r["regret"] <= r["gap"] + 1e-12 for r in finite)
        totals += within, len(stopped), true, len(finite)
        common.row(
            name,
            tolerance,
            f"{len(stopped)}/{len(seeds)}",
            within,
            f"{np.median([r['spent'] for r in stopped]):,.0f}" if stopped else "",
            f"{budget:,}",
            f"{len(finite)}/{len(seeds)}",
            true,
            *(float(np.median([r[part] for r in spent])) for part in ("gap", "regret")),
        )
    print("\nTrue: {} of {} stops, and {} of {} finite gaps.".format(*totals))


def promptness(runs, names, seeds):
    """Hindsight is the least of `BUDGETS` at which 95% of runs are within the tolerance."""
    common.header("Problem", "Tolerance", "Hindsight", "Median stop", "Ratio", "Within 5 times")
    for name in [name for name in names if name in SMOOTH]:
        _, tolerance, most, _ = CASES[name]
        for enough in BUDGETS:
            missed = (seed for seed in seeds if runs(name, seed, enough)["regret"] > tolerance)
            if len([*zip(range(1 + len(seeds) // 20), missed, strict=False)]) <= len(seeds) // 20:
                break
        ends = [runs(name, seed, most, tolerance) for seed in seeds]
        soon = sum(r["stopped"] and r["spent"] <= 5 * enough for r in ends)
        median, prompt = float(np.median([r["spent"] for r in ends])), f"{soon}/{len(seeds)}"
        common.row(name, tolerance, f"{enough:,}", f"{median:,.0f}", median / enough, prompt)


def modelled(problem, seed):
    """A fitted model of 15 well-spread sites a variable, the bounds, and its regret."""
    space, sign, rng = problem.space, 1 if problem.maximize else -1, np.random.default_rng(seed)
    X = space.sample(15 * space.dim, rng).repeat(10, 0)
    Y = np.array([[problem.simulate(x, rng)] for x in X])
    model = common.fit(StochasticKrigingGP(torch.tensor(X * 1.0), torch.tensor(Y)))
    best = X[(sign * model.posterior(torch.tensor(X * 1.0)).mean).argmax()]
    return model, torch.tensor(np.array([space.lower, space.upper])), problem.regret(best)


def models(runs, names, seeds):
    """`optimality_gap` on a `StochasticKrigingGP`, also on problems that only this part has."""
    common.header("Problem", "Finite", "True", "Median gap", "Median regret")
    chosen = {name: problem_of(name) for name in names if name in (*SMOOTH, "gramacy-lee", "peaks")}
    if names == list(CASES):
        chosen |= {name: getattr(problems, name)() for name in ONLY_MODELLED}
        chosen |= {name: make().problem for name, make in multimodal.HELD_OUT.items()}
    for name, problem in chosen.items():
        cases = (modelled(problem, seed) for seed in seeds)
        found = [(optimality_gap(m, box, maximize=problem.maximize), r) for m, box, r in cases]
        finite = [regret <= gap for gap, regret in found if gap < np.inf]
        common.row(name, f"{len(finite)}/{len(seeds)}", sum(finite), *np.median(found, axis=0))


def main():
    parts = {"claims": claims, "promptness": promptness, "models": models}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--problems", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--results", type=Path, default=Path(__file__).parent / "results/stopping.jsonl"
    )
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for part in arguments.parts:
        parts[part](Runs(arguments.results), arguments.problems, seeds)


if __name__ == "__main__":
    main()
