"""`auto` under two versions of the package, on the same problems and seeds.

Runs are made by the version that is imported, and kept under `--label`. For an earlier one, set
PYTHONPATH to its checkout. Those of 0.2.0 are stored, with times from a faster processor.
"""

import numpy as np

from benchmarks import tables
from benchmarks.measures import covered, gaps, score, search, warm_up
from benchmarks.problems import limited, papers, simulators
from benchmarks.runner import STORED, Runs, Study, complete
from benchmarks.studies import constraints

SETS = {"simulators": simulators.CASES, "small": papers.SMALL, "limits": limited.CASES}
CASES = simulators.CASES | papers.SMALL
PEERS = Runs.read(STORED / "peers.jsonl") + Runs.read(STORED / "constrained_peers.jsonl")


def run(name, label, seed):
    warm_up()
    return (
        score(CASES[name](), search, seed) if name in CASES else constraints.run(name, "auto", seed)
    )


def gaps_of(name, runs):
    """Where the optimum is unknown, the peers' answers count in finding the best one."""
    runs = Runs(runs + PEERS).of(name)
    if name in CASES:
        return gaps(CASES[name](), runs, 0 if name in papers.SMALL else 1e-3)
    return constraints.feasible_gaps(name, runs)


def report(title, runs, labels):
    tables.header(title, *labels, "Ratio", "p", "CPU ratio")
    ratios, times, kept = [], [], Runs()
    for name in SETS[title]:
        before, now = (runs.of(name, label) for label in labels)
        if not (before and now):
            continue
        old, new = map(gaps_of(name, before + now).get, labels)
        ratios.append(np.mean(new) / np.mean(old))
        times.append(now.mean("seconds") / before.mean("seconds"))
        figures = f"{ratios[-1]:.2f}", tables.p_of_worse(new, old), f"{times[-1]:.2f}"
        tables.row(name, *map(tables.mean_and_error, (old, new)), *figures)
        if title == "limits" or CASES[name]().optimum is not None:
            kept += before + now
    print(f"\nGap: {tables.geometric_mean(ratios)}. CPU time: {tables.geometric_mean(times)}")
    for label in labels:
        own = kept.of(method=label)
        claims = constraints.claims(own) if title == "limits" else f"{covered(own)} intervals cover"
        print(f"{label}: {claims}")


def regret(arguments):
    arguments.methods = arguments.ours = [arguments.label]
    runs = complete(arguments, run, paired=True)
    for title, cases in SETS.items():
        if cases.keys() & arguments.problems:
            report(title, runs, (arguments.against, arguments.label))


STUDY = Study(
    [regret],
    seeds=10,
    first_seed=8000,
    problems=SETS,
    methods=["auto"],
    stored="release.jsonl",
    options={
        "--label": {"default": "now"},
        "--against": {"default": "0.2.0", "help": "the label that the ratio is over"},
    },
)
