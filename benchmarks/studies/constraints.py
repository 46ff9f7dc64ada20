"""`auto` under noisy constraints, beside FCSA, SimOpt's random search and stock BoTorch."""

from functools import cache

import numpy as np

from benchmarks import peers, tables
from benchmarks.measures import timed
from benchmarks.problems.limited import CASES, SETS
from benchmarks.runner import Study, complete
from botorch_ext import minimize

AS_OFTEN = 0.8  # the share of feasible answers from which a peer's gap counts


def auto(case, seed):
    aims = {"objective": case.objective, "subject_to": case.subject_to, "x0": case.x0}
    return minimize(case.simulate, case.space, case.budget, seed=seed, **aims)


METHODS = {"auto": auto, **peers.LIMITS}


@cache
def judge(name, x):
    case = CASES[name]()
    means = case.mean(np.array(x))
    is_feasible = bool((case.excess(means) <= 1e-12).all())
    return {"truth": float(means[case.objective]), "feasible": is_feasible}


def run(name, method, seed):
    (seconds, x), claimed = timed(METHODS[method], CASES[name](), seed), {}
    if x is None:
        return None
    if method == "auto":
        x, claimed = x.x, {"feasibility": x.feasibility, "bound": x.gap}
    return {"seconds": round(seconds, 2)} | judge(name, tuple(x.tolist())) | claimed


def feasible_gaps(name, runs):
    """Each method's gaps to the optimum, or else to the best feasible answer, plus a thousandth."""
    feasible, found = [r for r in runs if r["feasible"]], {r["method"]: [] for r in runs}
    best = CASES[name]().optimum or min(r["truth"] for r in feasible)
    for r in feasible:
        found[r["method"]].append(r["truth"] - best + abs(best) / 1000)
    return found


def claims(runs):
    claimed = [r["feasible"] for r in runs if r["feasibility"] >= 0.95]
    feasible = f"{sum(r['feasible'] for r in runs)} of {len(runs)} answers are feasible"
    return f"{feasible}, and {sum(claimed)} of the {len(claimed)} that claim it"


def report(title, runs):
    tables.header(title, "Budget", "Feasible", "Gap", "Best peer", "Feasible", "Gap", "Ratio")
    ratios = []
    for name in [name for name in SETS[title] if runs.of(name, "auto")]:
        found = {
            method: (np.mean(own or np.inf), len(own), len(runs.of(name, method)))
            for method, own in feasible_gaps(name, runs.of(name)).items()
        }
        gap, met, count = found.pop("auto")
        row = [name, f"{CASES[name]().budget:,}", f"{met}/{count}", gap]
        if rivals := [(*its, m) for m, its in found.items() if its[1] >= AS_OFTEN * its[2]]:
            theirs, met, count, peer = min(rivals)
            ratios.append(gap / theirs)
            row += [peer, f"{met}/{count}", theirs, f"{ratios[-1]:.2f}"]
        tables.row(*row, *["none", "", "", ""] * (not rivals))
    print("\nGeometric mean of the ratios:", tables.geometric_mean(ratios))
    return ratios


def regret(arguments):
    runs = complete(arguments, run)
    ratios = [ratio for title in SETS for ratio in report(title, runs)]
    print(
        f"\nOver all the sets: {tables.geometric_mean(ratios)}. {claims(runs.of(method='auto'))}."
    )


STUDY = Study([regret], seeds=10, problems=SETS, methods=METHODS, stored="constrained_peers.jsonl")
