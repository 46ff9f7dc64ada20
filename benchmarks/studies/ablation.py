"""What each heuristic of `auto` is worth.

`cases` compares each heuristic's case in `problems/heuristic_cases.py` without it and with it.

In `suite`, every run turns off a random quarter of them, by giving their settings neutral values.
Log regret and false claims are then regressed on what was off. Regret is taken at several points of
a run, which makes it less noisy than at the end alone.
"""

import zlib

import numpy as np
from scipy import stats

from benchmarks import tables
from benchmarks.heuristics import HEURISTICS, turned_off
from benchmarks.measures import timed
from benchmarks.problems.quick import CASES, KIND_OF, KINDS
from benchmarks.runner import Study, complete
from botorch_ext import minimize

SHARES = (0.5, 0.65, 0.8, 1.0, 1.0)  # of the budget, at which regret is taken


def run(name, method, seed):
    case, rng = CASES[name](), np.random.default_rng([seed, zlib.crc32(name.encode())])
    off = [title for title in HEURISTICS if rng.random() < 0.25]
    with turned_off(*map(HEURISTICS.get, off)):
        seconds, result = timed(
            minimize, case.simulate, case.space, case.budget, seed=seed, **case.aims
        )
    # Under limits only the last answer has been moved to where it can be shown to be feasible.
    shares = [1.0] if result.subject_to else SHARES
    steps = [
        next(s for s in result.history if s.replications >= share * result.replications)
        for share in shares
    ]
    regrets = [abs(case.mean(step.x) - case.optimum) + case.floor for step in steps]
    mean, is_feasible = case.mean(result.x), case.is_feasible(result.x)
    return {
        "off": off,
        "log regret": np.log(regrets).mean(),
        "false": int(mean - case.optimum > result.gap + case.floor / 10)
        + int(not result.interval[0] - 1e-9 <= mean <= result.interval[1] + 1e-9)
        + int(result.feasibility >= 0.95 and not is_feasible),
        "log gap": float(np.log(min(result.gap, 1e4 * case.floor) + case.floor)),
        "log seconds": np.log(seconds),
    }


def effects(runs, response):
    """The effect of turning each heuristic off, and its robust standard error."""
    names = [r["problem"] for r in runs]
    X = np.array(
        [
            [
                title in r["off"] and one.applies(KIND_OF[r["problem"]])
                for title, one in HEURISTICS.items()
            ]
            for r in runs
        ],
        dtype=float,
    )
    y = np.array([r[response] for r in runs], dtype=float)
    for name in set(names):  # each problem has a level of its own
        own = np.equal(names, name)
        X[own], y[own] = X[own] - X[own].mean(0), y[own] - y[own].mean()
    # The others' effects are taken out shrunken, since the runs are few beside the heuristics.
    shrunken = np.linalg.solve(X.T @ X + 60 * np.eye(X.shape[1]), X.T @ y)
    residuals, squares = y - X @ shrunken, np.square(X).sum(0) + 1e-9
    return shrunken + X.T @ residuals / squares, np.sqrt(X.T**2 @ residuals**2) / squares + 1e-9


def suite(arguments):
    """A positive effect means that the heuristic helps."""
    runs = complete(arguments, run)
    print(f"{len(runs)} runs")
    tables.header("Heuristic", "Log regret", "Where most", "False claims", "Log gap", "Log CPU")
    overall = [effects(runs, name) for name in ("log regret", "false", "log gap", "log seconds")]
    by_kind = {
        kind: effects(own, "log regret")
        for kind in KINDS
        if (own := [r for r in runs if KIND_OF[r["problem"]] == kind])
    }
    for j, title in enumerate(HEURISTICS):
        kind = max(by_kind, key=lambda kind: by_kind[kind][0][j] / by_kind[kind][1][j])
        regret, *rest, most = (f"{b[j]:+.2f} ± {s[j]:.2f}" for b, s in [*overall, by_kind[kind]])
        tables.row(title, regret, f"{kind}: {most}", *rest)


def cases(arguments):
    tables.header("Heuristic", "Case", "Effect")
    for title, one in HEURISTICS.items():
        if one.case:
            found = one.effects(arguments.seeds)
            tables.row(title, one.case.__name__, f"{found.mean():+.2f} ± {stats.sem(found):.2f}")


STUDY = Study([cases, suite], seeds=10, first_seed=100, problems=KINDS, methods=["auto"])
