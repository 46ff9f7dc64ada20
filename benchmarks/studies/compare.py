"""`auto` beside stock BoTorch and hetGPy, at equal budgets."""

import numpy as np

from benchmarks import peers, tables
from benchmarks.measures import covered, gaps, score, search
from benchmarks.problems.papers import NINE
from benchmarks.runner import Study, complete

METHODS = {"auto": search, **peers.STOCK}


def run(name, method, seed):
    return score(NINE[name](), METHODS[method], seed)


def regret(arguments):
    runs, first, best = complete(arguments, run), [], []
    tables.header("Mean regret (runs × CPU s)", *METHODS)
    for name in arguments.problems:
        found = gaps(NINE[name](), runs.of(name), floor=0)
        means = {m: np.array([np.mean(found[m]), runs.of(name, m).mean("seconds")]) for m in found}
        cells = {m: f"{gap:.3g} ({len(found[m])} × {s:.1f})" for m, (gap, s) in means.items()}
        tables.row(name, *(cells.get(method, "") for method in METHODS))
        if "auto" in means and "BoTorch" in means:
            stock = min((own for m, own in means.items() if m.startswith("BoTorch")), key=tuple)
            first.append(means["auto"] / means["BoTorch"])
            best.append(means["auto"] / stock)
    tables.header("`auto` over BoTorch", "Regret", "CPU time")
    for title, ratios in (("At its best count", best), ("At its first count", first)):
        tables.row(title, *map(tables.geometric_mean, np.reshape(ratios, (-1, 2)).T))
    print("\nIntervals of `auto` that cover the truth:", covered(runs.of(method="auto")))


STUDY = Study(
    [regret], seeds=10, problems={"all": NINE}, methods=METHODS, stored="compare_peers.jsonl"
)
