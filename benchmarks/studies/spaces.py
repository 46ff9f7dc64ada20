"""`auto` beside Optuna and Ax where the space is no plain box.

Optuna is in the environment of `make compare`, and Ax in that of `make test`. Run each peer in its
own; the runs gather in one file.
"""

import botorch_ext as be
from benchmarks import peers, tables
from benchmarks.measures import timed
from benchmarks.problems.spaces import BUDGET, CASES
from benchmarks.runner import Study, complete


def auto(case, seed):
    sums = (
        [be.Linear(dict.fromkeys(case.variables, 1), case.total, case.total)] if case.total else []
    )
    space = be.Space(case.variables, constraints=sums)
    return be.minimize(case.simulate, space, BUDGET, seed=seed).x


METHODS = {"auto": auto, **peers.SPACES}


def run(name, method, seed):
    case = CASES[name]
    seconds, x = timed(METHODS[method], case, seed)
    return {"regret": case.mean(x) - case.optimum, "seconds": seconds}


def regret(arguments):
    runs, ratios = complete(arguments, run), []
    tables.header("Problem", "Method", "Regret", "Seeds")
    for name in arguments.problems:
        means = {method: runs.of(name, method).mean("regret") for method in METHODS}
        ratios.append(means["auto"] / min(means[peer] for peer in peers.SPACES))
        for method in sorted(METHODS, key=means.get):
            if own := runs.of(name, method):
                tables.row(name, method, tables.mean_and_error(own.values("regret")), len(own))
    print("\nOver the best peer:", tables.geometric_mean(ratios))


STUDY = Study([regret], seeds=10, problems={"all": CASES}, methods=METHODS)
