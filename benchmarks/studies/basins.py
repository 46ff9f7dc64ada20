"""`auto` and its peers on functions with many optima: regret, and whether its claims are true.

For an earlier version, set PYTHONPATH to its checkout and run the methods "release" and
"release, stop".
"""

from functools import partial

import numpy as np

from benchmarks import peers, tables
from benchmarks.measures import score, search
from benchmarks.problems import rough
from benchmarks.problems.basins import HELD_OUT, NOISE, TUNED, instance
from benchmarks.problems.case import Case
from benchmarks.runner import Study, complete

OURS = ("auto", "release", "stop", "release, stop")
PEERS = {**peers.BASINS, "pglo": lambda case, seed: search(case, seed, method="pglo").x}
# Variables and budgets of plain bowls, on which the gap must stay finite.
BOWLS = {f"bowl-{d}, {budget}": (d, budget) for d in (2, 4, 6) for budget in (400, 1500)}
BOWL_TOLERANCE, BOWL_CAP = 0.3, 20_000
SETS = {"tuned": TUNED, "held-out": HELD_OUT, "bowls": BOWLS}


def run(name, method, seed):
    stops = method.endswith("stop")
    if name in BOWLS:
        d, budget = BOWLS[name]
        if method in PEERS or (stops and budget > 400):
            return None
        case, tolerance = Case(rough.bowl(d), BOWL_CAP if stops else budget), BOWL_TOLERANCE
    else:
        case = instance(name, seed)
        tolerance = NOISE * case.problem.sd  # one replication's standard deviation
    ours = partial(search, tolerance=tolerance if stops else None)
    return score(case, PEERS.get(method, ours), seed)


def claims(runs):
    """How many gaps are false, how many finite, and how many runs there are."""
    finite = [r for r in runs if r["gap"] < np.inf]
    return f"{sum(r['regret'] > r['gap'] for r in finite)}/{len(finite)}/{len(runs)}"


def stops(runs):
    return claims([r | {"gap": r["gap"] if r["reason"] == "tolerance" else np.inf} for r in runs])


def report(title, runs):
    titles = ("`auto`", "Release", "Best peer", "Its regret", "Gaps", "Release's", "Stops", "CPU s")
    tables.header(title, *titles)
    ratios = []
    for name in [name for name in SETS[title] if runs.of(name, "auto")]:
        ours, release, stopped, _ = (runs.of(name, method) for method in OURS)
        mean = {method: runs.of(name, method).mean("regret") for method in (*OURS, *PEERS)}
        peer = min(PEERS, key=mean.get)
        ratios.append([mean["auto"] / mean["release"], mean["auto"] / mean[peer]])
        regret = tables.mean_and_error(ours.values("regret"))
        counts = claims(ours), claims(release), stops(stopped)
        tables.row(name, regret, mean["release"], peer, mean[peer], *counts, ours.mean("seconds"))
    means = map(tables.geometric_mean, np.reshape(ratios, (-1, 2)).T)
    print("\nOver the release: {}. Over the best peer: {}".format(*means))


def regret(arguments):
    runs = complete(arguments, run, paired=True)
    report("tuned", runs)
    report("held-out", runs)
    tables.header("Bowl", "Gaps", "Release's", "Stops", "Release's", "Their cost", "Release's")
    for name in filter(runs.of, BOWLS):
        own = [runs.of(name, method) for method in OURS]
        costs = (f"{side.mean('spent'):,.0f}" * bool(side) for side in own[2:])
        tables.row(name, *map(claims, own[:2]), *(stops(s) * bool(s) for s in own[2:]), *costs)


STUDY = Study(
    [regret],
    seeds=10,
    first_seed=8000,
    problems=SETS,
    methods=[*OURS, *PEERS],
    ours=("auto", "stop"),
    stored="basins_peers.jsonl",
)
