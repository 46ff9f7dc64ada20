"""Every method at its defaults on one suite, in regret and CPU time.

Each finished run is a line of the results file, so the same command resumes.
"""

import argparse
import warnings
from pathlib import Path

import common
import numpy as np
from compare_suite import FIRST_SEED
from multimodal import HELD_OUT, TUNED
from scipy import stats

from botorch_ext import Space, maximize, minimize
from botorch_ext.methods import METHODS

CASES = {**TUNED, **HELD_OUT}
SETS = {"tuned": TUNED, "held-out": HELD_OUT}
# The lattice methods get a grid of about so many nodes. `kn` simulates every one.
NODES = {"gmia": 40_000, "kn": 200}


def on_a_grid(case, nodes):
    """A lattice over the case's space, and the point that each node stands for."""
    space = case.space
    steps = int(nodes ** (1 / space.dim)) - 1

    def place(node):
        return case.repair(space.lower + node / steps * (space.upper - space.lower))

    return Space([(0, steps)] * space.dim, integer=True), place


def run(name, method, seed):
    case = CASES[name]()
    space, place = case.space, np.asarray
    if method == "kn" or (method == "gmia" and not space.integer.all()):
        space, place = on_a_grid(case, NODES[method])

    def simulate(x, rng):
        return case.simulate(place(x), rng)

    search = maximize if case.problem.maximize else minimize
    with warnings.catch_warnings(action="ignore"):
        seconds, result = common.timed(search, simulate, space, case.budget, method, seed)
    regret, seconds = case.problem.regret(place(result.x)), seconds - case.simulator_seconds
    return {"problem": name, "method": method, "seed": seed, "regret": regret, "seconds": seconds}


def report(title, names, runs):
    def of(name, method, what):
        return [r[what] for r in runs if (r["problem"], r["method"]) == (name, method)]

    # So that ratios stay finite: a ten-thousandth of the regret of an average point.
    problems = [CASES[name]().problem for name in names]
    floors = np.array([np.mean([*map(p.regret, p.space.sample(500, 0))]) / 1e4 for p in problems])
    common.header(title, *names, "Over `auto`", "CPU s", "Seeds")
    for method in METHODS:
        if seeds := min(len(of(name, method, "regret")) for name in names):
            regrets, autos = (
                [np.mean(of(n, m, "regret")) for n in names] for m in (method, "auto")
            )
            seconds = np.mean([np.mean(of(name, method, "seconds")) for name in names])
            ratio = stats.gmean((regrets + floors) / (autos + floors))
            common.row(f"`{method}`", *(f"{r:.2g}" for r in regrets), ratio, seconds, seeds)


def main():
    results = Path(__file__).parent / "results/methods.jsonl"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", choices=SETS)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--results", type=Path, default=results)
    arguments = parser.parse_args()
    minimize(lambda x, rng: rng.normal(), [(0, 1)], 40, "pglo")  # so that no timing has imports
    for title in arguments.sets:
        report(title, list(SETS[title]), common.complete_runs(arguments, SETS[title], run))


if __name__ == "__main__":
    main()
