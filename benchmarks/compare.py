"""`auto` beside stock BoTorch, hetGPy, SimOpt's solvers and random search, at equal budgets.

The peers' runs are kept in `stored/compare_peers.jsonl`. Each finished run is a line of a results
file, so the same command resumes. `make compare` runs this in an environment that has the peers.
"""

import argparse
from pathlib import Path

import common
import numpy as np
from compare_peers import PEERS, STOCK
from compare_suite import CASES, FIRST_SEED
from scipy import stats

from botorch_ext import maximize, minimize

HERE = Path(__file__).parent
METHODS = ["auto", *PEERS, "random"]


def run(name, method, seed):
    """One run's record, or None if the method does not apply."""
    case, interval = CASES[name](), None
    if method == "DASSO" and not case.space.integer.all():
        return None
    if method in PEERS:
        seconds, x = common.timed(PEERS[method], case, seed)
    else:
        search = maximize if case.problem.maximize else minimize
        seconds, result = common.timed(search, case.simulate, case.space, case.budget, method, seed)
        x, interval = result.x, result.interval
    return {
        "problem": name,
        "method": method,
        "seed": seed,
        "x": x.tolist(),
        "seconds": seconds - case.simulator_seconds,
        "interval": interval,
        "truth": case.truth(x),
        "optimum": case.optimum,
        "maximize": case.problem.maximize,
    }


def by_method(runs):
    """One problem's runs, with their regrets: from the optimum, or else the best of any run."""
    sign, known = -1 if runs[0]["maximize"] else 1, runs[0]["optimum"]
    best = min(sign * r["truth"] for r in runs) if known is None else sign * known
    runs = [{**r, "regret": sign * r["truth"] - best} for r in runs]
    return {m: own for m in METHODS if (own := [r for r in runs if r["method"] == m])}


def mean(runs, what="regret"):
    return float(np.mean([r[what] for r in runs]))


def best_stock(found):
    """Stock BoTorch's replication count with the least regret, if it has been run."""
    return min((m for m in STOCK if m in found), key=lambda m: mean(found[m]), default=None)


def report(problems):
    methods = [m for m in METHODS if any(m in found for found in problems.values())]
    for what in ("regret", "seconds"):
        common.header(f"Mean {what} (runs)", *methods)
        for name, found in problems.items():
            cells = (
                f"{mean(found[m], what):.3g} ({len(found[m])})" if m in found else ""
                for m in methods
            )
            common.row(name, *cells)
    both = [found for found in problems.values() if "auto" in found and "BoTorch" in found]
    for label, pick in (("its first count", lambda _: "BoTorch"), ("its best", best_stock)):
        ratios = [
            [mean(found["auto"], what) / mean(found[pick(found)], what) for found in both]
            for what in ("regret", "seconds")
        ]
        if both:
            regret, time = stats.gmean(ratios, axis=1)
            print(f"\n`auto` over BoTorch at {label}: regret {regret:.2f}, CPU time {time:.2f}")
    ours = [r for found in problems.values() for r in found.get("auto", [])]
    covered = sum(r["interval"][0] <= r["truth"] <= r["interval"][1] for r in ours)
    print(f"\n`auto`'s interval covered the truth in {covered} of {len(ours)} runs.")


def draw(problems, path):
    """Each method's mean regret over that of stock BoTorch at its best count."""
    if missing := [name for name, found in problems.items() if not best_stock(found)]:
        raise SystemExit(
            f"The picture is relative to stock BoTorch, which has no runs on {missing}. Add "
            "`--methods BoTorch`, or leave those out of `--problems`."
        )
    ratios = {
        name: {m: mean(own) / mean(found[best_stock(found)]) for m, own in found.items()}
        for name, found in problems.items()
    }
    common.draw_ratios(ratios, "Mean regret over stock BoTorch's best (left is better)", path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=["auto"])
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--quick", action="store_true", help="two seeds on the inventory problem")
    parser.add_argument("--results", type=Path, default=HERE / "results/compare.jsonl")
    parser.add_argument("--peers", type=Path, default=HERE / "stored/compare_peers.jsonl")
    parser.add_argument("--picture", type=Path, help="also draw the regrets, into this file")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.problems, arguments.seeds = ["inventory"], 2
    runs = common.complete_runs(arguments, arguments.problems, run)
    own = {name: [r for r in runs if r["problem"] == name] for name in arguments.problems}
    problems = {name: by_method(found) for name, found in own.items() if found}
    report(problems)
    if arguments.picture:
        draw(problems, arguments.picture)


if __name__ == "__main__":
    main()
