"""`auto` beside its peers on SimOpt's problems and on rough ones, at equal replications."""

from pathlib import Path

import numpy as np

from benchmarks import peers, tables
from benchmarks.measures import covered, gaps, score, search
from benchmarks.problems.simulators import CASES, SETS
from benchmarks.runner import Study, complete

FURTHEST = 300
METHODS = {"auto": search, **peers.SIMULATORS}


def run(name, method, seed):
    return score(CASES[name](), METHODS[method], seed)


def report(title, cases, runs):
    """Print `auto` beside each problem's best peer, and return the ratios of their mean gaps."""
    titles = ("Budget", "`auto`", "Best peer", "Its gap", "Ratio", "p", "CPU s", "Covered")
    tables.header(title, *titles)
    ratios = []
    for name, make in cases.items():
        if not (ours := runs.of(name, "auto")):
            continue
        case = make()
        found = gaps(case, runs.of(name))
        gap = found.pop("auto")
        peer = min(found, key=lambda method: np.mean(found[method]))
        ratios.append(np.mean(gap) / np.mean(found[peer]))
        tables.row(
            name,
            f"{case.budget:,}",
            tables.mean_and_error(gap),
            peer,
            tables.mean_and_error(found[peer]),
            f"{ratios[-1]:.2f}",
            tables.p_of_worse(gap, found[peer]),
            f"{ours.mean('seconds'):.1f}",
            covered(ours) if case.optimum is not None else "",
        )
    print("\nGeometric mean of the ratios:", tables.geometric_mean(ratios))
    return ratios


def draw(names, runs, path):
    """SimOpt's problems: each method's mean gap over the best peer's, and CMA-ES at its best."""
    ratios = {}
    for name in filter(str.isupper, names):
        if not runs.of(name, "auto"):
            raise SystemExit(f"The picture needs runs of `auto` on {name}.")
        means = tables.by_family(gaps(CASES[name](), runs.of(name)))
        best = min(gap for method, gap in means.items() if method != "auto")
        kind = next(title for title, cases in SETS.items() if name in cases)
        ratios[f"{name} ({kind})"] = {m: min(gap / best, FURTHEST) for m, gap in means.items()}
    ratios = dict(sorted(ratios.items(), key=lambda item: item[1]["auto"]))
    label = (
        f"Mean gap over the best peer's, at equal replications (left is better; cut at {FURTHEST})"
    )
    tables.draw_ratios(ratios, label, path)


def regret(arguments):
    runs = complete(arguments, run)
    ratios = [ratio for title, cases in SETS.items() for ratio in report(title, cases, runs)]
    print("\nOver all the sets:", tables.geometric_mean(ratios))
    if arguments.picture:
        draw(arguments.problems, runs, arguments.picture)


STUDY = Study(
    [regret],
    seeds=10,
    problems=SETS,
    methods=METHODS,
    stored="peers.jsonl",
    options={"--picture": {"type": Path, "help": "also draw SimOpt's problems, into this file"}},
)
