"""`auto` beside every peer at its best, on problems that no tuning or diagnosis has touched.

Run `auto` on them once, on the final code, and report whatever it shows. The set "rehearsal" has a
problem that was tuned on, for trying the command, and runs only if it is named.
"""

import numpy as np

from benchmarks import peers, tables
from benchmarks.measures import gaps, score, search, warm_up
from benchmarks.problems import simulators, unseen
from benchmarks.runner import Study, complete
from benchmarks.studies.simulators import report

SETS = unseen.SETS | {"rehearsal": {"cliff": simulators.CASES["cliff"]}}
CASES = {name: make for cases in SETS.values() for name, make in cases.items()}
METHODS = {"auto": search, **peers.HEADLINE}
# Each headline ratio is over these sets.
TOTALS = {
    "All": ("simulators", "functions"),
    "All, with independent noise": ("independent", "functions"),
    **{title.capitalize(): (title,) for title in SETS},
}


def run(name, method, seed):
    if method == "auto":
        warm_up()
    return score(CASES[name](), METHODS[method], seed)


def regret(arguments):
    runs, ratios = complete(arguments, run, paired=True), {}
    for title, cases in SETS.items():
        names = [name for name in cases if runs.of(name, "auto")]
        if names:
            report(title, cases, runs)
        for name in names:
            means = tables.by_family(gaps(CASES[name](), runs.of(name)))
            ours = means.pop("auto")
            ratios[name] = {family: ours / gap for family, gap in means.items()}
            ratios[name]["The best of each problem"] = ours / min(means.values())
    totals = {t: [n for s in sets for n in SETS[s] if n in ratios] for t, sets in TOTALS.items()}
    totals = {title: names for title, names in totals.items() if names}
    tables.header("`auto` over", *totals)
    for family in sorted({family for own in ratios.values() for family in own}):
        columns = (
            [ratios[name].get(family, np.nan) for name in names] for names in totals.values()
        )
        tables.row(family, *map(tables.geometric_mean, columns))
    tables.header("Method", "Problems", "Runs", "Errors", "Most of a budget spent", "CPU s")
    for method in filter(lambda method: runs.of(method=method), METHODS):
        own = runs.of(method=method)
        errors = sum(r["method"] == method and "error" in r for r in runs)
        spent = max(r["spent"] / CASES[r["problem"]]().budget for r in own)
        counts = len({*own.values("problem")}), len(own), errors
        tables.row(method, *counts, f"{spent:.0%}", own.mean("seconds"))


STUDY = Study(
    [regret],
    seeds=len(unseen.SEEDS),
    first_seed=unseen.SEEDS[0],
    problems=SETS,
    methods=METHODS,
    stored="headline_peers.jsonl",
    usual_sets=unseen.SETS,
)
