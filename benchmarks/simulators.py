"""`auto` beside its peers on SimOpt's problems and on rough ones, at equal replications.

The peers' runs are kept in `stored/peers.jsonl`, so only `auto` needs to run. Each finished run is
a line of a results file, so the same command resumes. `make simulators` has the environment.
"""

import argparse
import warnings
from functools import cache
from pathlib import Path

import common
import numpy as np
from compare_suite import FIRST_SEED
from scipy import stats
from simulators_peers import PEERS
from simulators_suite import CASES, HELD_OUT, STUDIED, TUNED_ON

from botorch_ext import maximize, minimize

HERE = Path(__file__).parent
FURTHEST = 300
SETS = {"tuned": TUNED_ON, "studied": STUDIED, "held-out": HELD_OUT}


@cache
def case_of(name):
    return CASES[name]()


@cache
def truth(name, x):
    return case_of(name).truth(np.array(x))


def run(name, method, seed):
    """One run's record. It has no `truth` if the peer does not apply or has crashed."""
    case, record = case_of(name), {"problem": name, "method": method, "seed": seed}
    case.simulator_seconds = 0.0
    if method == "auto":
        search = maximize if case.problem.maximize else minimize
        seconds, result = common.timed(search, case.simulate, case.space, case.budget, seed=seed)
        x, record["interval"] = result.x, result.interval
    else:
        try:
            with warnings.catch_warnings(action="ignore"):
                seconds, x = common.timed(PEERS[method], case, seed)
        except Exception as error:
            return {**record, "error": repr(error)[:100]}
    if x is not None:
        record["seconds"] = round(seconds - case.simulator_seconds, 2)
        record["truth"] = truth(name, tuple(x.tolist()))
    return record


def gaps(name, runs):
    """Each method's gaps to the optimum, or else to the best answer, plus a thousandth of that."""
    case = case_of(name)
    sign, runs = -1 if case.problem.maximize else 1, [r for r in runs if "truth" in r]
    best = min(sign * r["truth"] for r in runs) if case.optimum is None else sign * case.optimum
    found = {}
    for r in runs:
        found.setdefault(r["method"], []).append(sign * r["truth"] - best + abs(best) / 1000)
    return found


def report(title, names, runs):
    titles = ("Budget", "`auto`", "Best peer", "Its gap", "Ratio", "p", "CPU s", "Covered")
    common.header(title, *titles)
    ratios = []
    for name in names:
        own = [r for r in runs if r["problem"] == name]
        if len(ours := [r for r in own if r["method"] == "auto"]) < 2:
            continue
        found = gaps(name, own)
        gap = found.pop("auto")
        peer = min(found, key=lambda method: np.mean(found[method]))
        ratios.append(np.mean(gap) / np.mean(found[peer]))
        with warnings.catch_warnings(action="ignore"):  # of equal gaps
            test = stats.ttest_ind(gap, found[peer], equal_var=False, alternative="greater")
        covered = sum(r["interval"][0] <= r["truth"] <= r["interval"][1] for r in ours)
        common.row(
            name,
            f"{case_of(name).budget:,}",
            common.mean_and_error(gap),
            peer,
            common.mean_and_error(found[peer]),
            f"{ratios[-1]:.2f}",
            f"{np.nan_to_num(test.pvalue, nan=0.5):.2f}",
            f"{np.mean([r['seconds'] for r in ours]):.1f}",
            f"{covered}/{len(ours)}" if case_of(name).optimum is not None else "",
        )
    if ratios:
        print(f"\nGeometric mean of the ratios: {stats.gmean(ratios):.2f}")


def draw(names, runs, path):
    """SimOpt's problems: each method's mean gap over the best peer's, and CMA-ES at its best."""
    ratios = {}
    for name in filter(str.isupper, names):
        means = {}
        for method, own in gaps(name, [r for r in runs if r["problem"] == name]).items():
            family = method.split(",")[0]
            means[family] = min(np.mean(own), means.get(family, np.inf))
        best = min((gap for method, gap in means.items() if method != "auto"), default=None)
        if best is None or "auto" not in means:
            raise SystemExit(f"The picture needs runs of `auto` and of a peer on {name}.")
        note = "" if name in TUNED_ON else " (held out)" if name in HELD_OUT else " (studied)"
        ratios[name + note] = {m: min(gap / best, FURTHEST) for m, gap in means.items()}
    ratios = dict(sorted(ratios.items(), key=lambda item: item[1]["auto"]))
    label = (
        f"Mean gap over the best peer's, at equal replications (left is better; cut at {FURTHEST})"
    )
    common.draw_ratios(ratios, label, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=[*SETS, *CASES], default=list(SETS))
    parser.add_argument("--methods", nargs="*", choices=["auto", *PEERS], default=["auto", *PEERS])
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--results", type=Path, default=HERE / "results/simulators.jsonl")
    parser.add_argument("--peers", type=Path, default=HERE / "stored/peers.jsonl")
    parser.add_argument("--picture", type=Path, help="also draw SimOpt's problems, into this file")
    arguments = parser.parse_args()
    names = [name for given in arguments.problems for name in SETS.get(given, [given])]
    runs = common.complete_runs(arguments, names, run)
    for title, cases in (("Tuned on", TUNED_ON), ("Studied", STUDIED), ("Held out", HELD_OUT)):
        if chosen := [name for name in cases if name in names]:
            report(title, chosen, runs)
    if arguments.picture:
        draw(names, runs, arguments.picture)


if __name__ == "__main__":
    main()
