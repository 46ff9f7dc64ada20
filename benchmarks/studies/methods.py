"""Every method at its defaults on one suite, in regret and CPU time."""

import numpy as np

from benchmarks import tables
from benchmarks.measures import score, warm_up
from benchmarks.problems.multimodal import TUNED_ALL, TUNED_AUTO
from benchmarks.runner import Study, complete
from botorch_ext import Space, maximize, minimize
from botorch_ext.methods import METHODS

CASES = TUNED_AUTO | TUNED_ALL
SETS = {"tuned-auto": TUNED_AUTO, "tuned-all": TUNED_ALL}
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

    def solve(case, seed):
        search = maximize if case.problem.maximize else minimize
        return place(search(simulate, space, case.budget, method, seed).x)

    warm_up("pglo")
    return score(case, solve, seed)


def report(title, names, runs):
    def means(method, key="regret"):
        return np.array([runs.of(name, method).mean(key) for name in names])

    # So that ratios stay finite: a ten-thousandth of the regret of an average point.
    problems = [CASES[name]().problem for name in names]
    floors = np.array([np.mean([*map(p.regret, p.space.sample(500, 0))]) / 1e4 for p in problems])
    tables.header(title, *names, "Over `auto`", "CPU s", "Seeds")
    for method in METHODS:
        if seeds := min(len(runs.of(name, method)) for name in names):
            ratio = tables.geometric_mean((means(method) + floors) / (means("auto") + floors))
            regrets = (f"{regret:.2g}" for regret in means(method))
            tables.row(f"`{method}`", *regrets, ratio, means(method, "seconds").mean(), seeds)


def regret(arguments):
    runs = complete(arguments, run)
    for title, cases in SETS.items():
        if names := [name for name in cases if name in arguments.problems]:
            report(title, names, runs)


STUDY = Study([regret], seeds=5, problems=SETS, methods=METHODS, ours=METHODS)
