"""`auto` beside stock BoTorch, hetGPy, SimOpt's solvers and random search, at equal budgets.

Each finished run is a line of the results file, so the same command resumes. `make compare` runs
this in an environment that has the peers.
"""

import argparse
from pathlib import Path

import common
import numpy as np
from compare_peers import PEERS
from compare_suite import CASES, FIRST_SEED
from scipy import stats

from botorch_ext import maximize, minimize

METHODS = ["auto", *PEERS, "random"]


def run(name, method, seed):
    case, interval = CASES[name](), None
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


def regrets(runs):
    """Each method's regrets on one problem: from the optimum, or else the best point of any run."""
    sign = -1 if runs[0]["maximize"] else 1
    known = runs[0]["optimum"]
    best = min(sign * r["truth"] for r in runs) if known is None else sign * known
    found = {m: [sign * r["truth"] - best for r in runs if r["method"] == m] for m in METHODS}
    return {method: values for method, values in found.items() if len(values) > 1}


def group(results):
    by_problem = {name: [r for r in results if r["problem"] == name] for name in CASES}
    return {name: runs for name, runs in by_problem.items() if runs}


def report(by_problem):
    common.header("Mean regret (runs)", *METHODS, "p, worse than the best peer")
    ratios = []
    for name, runs in by_problem.items():
        found = regrets(runs)
        peers = [values for method, values in found.items() if method != "auto"]
        p = ""
        if peers and "auto" in found:
            rival = min(peers, key=np.mean)
            test = stats.ttest_ind(found["auto"], rival, equal_var=False, alternative="greater")
            p = f"{test.pvalue:.2f}"
        common.row(
            name,
            *(
                f"{common.mean_and_error(found[m])} ({len(found[m])})" if m in found else ""
                for m in METHODS
            ),
            p,
        )
        if {"auto", "BoTorch"} <= set(found):
            ratios.append(
                [
                    np.mean(found["auto"]) / np.mean(found["BoTorch"]),
                    seconds(runs, "auto") / seconds(runs, "BoTorch"),
                ]
            )
    common.header("Optimiser's CPU seconds", *METHODS, "`auto`'s coverage", "Median width")
    for name, runs in by_problem.items():
        ours = [(*r["interval"], r["truth"]) for r in runs if r["method"] == "auto"]
        covered = sum(low <= truth <= high for low, high, truth in ours)
        width = float(np.median([high - low for low, high, _ in ours])) if ours else ""
        common.row(name, *(seconds(runs, m) for m in METHODS), f"{covered}/{len(ours)}", width)
    if ratios:
        regret, time = stats.gmean(ratios)
        print(f"\n`auto` over BoTorch, geometric mean: regret {regret:.2f}, CPU time {time:.2f}")


def draw(by_problem, path):
    """Each method's mean regret and its standard error, over stock BoTorch's mean."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes, found = figure.subplots(), [regrets(runs) for runs in by_problem.values()]
    if not all("BoTorch" in one for one in found):
        raise SystemExit("The picture is relative to stock BoTorch. Run it on every problem first.")
    axes.axvline(1, color="black", linewidth=1, label="stock BoTorch")
    others = [method for method in METHODS if method != "BoTorch"]
    for k, (method, marker) in enumerate(zip(others, "os^Dx", strict=True)):
        rows = [i for i, one in enumerate(found) if method in one]
        if not rows:
            continue
        ratios = [np.array(found[i][method]) / np.mean(found[i]["BoTorch"]) for i in rows]
        axes.errorbar(
            [r.mean() for r in ratios],
            np.array(rows) + 0.13 * (k - 2),
            xerr=[stats.sem(r) for r in ratios],
            fmt=marker,
            markersize=7 if method == "auto" else 4,
            alpha=1 if method == "auto" else 0.6,
            label=method,
        )
    for row in range(0, len(found), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    axes.set(xscale="log", ylim=(len(found) - 0.5, -0.5))
    axes.set_xlabel("Mean regret over stock BoTorch's, at equal replications (left is better)")
    axes.set_yticks(range(len(found)), by_problem)
    axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=110)


def seconds(runs, method):
    times = [r["seconds"] for r in runs if r["method"] == method]
    return float(np.mean(times)) if times else ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, default=10, help="of a peer; `auto` has twice as many")
    parser.add_argument("--quick", action="store_true", help="two seeds on the inventory problem")
    parser.add_argument(
        "--results", type=Path, default=Path(__file__).parent / "results/compare.jsonl"
    )
    parser.add_argument("--picture", type=Path, help="also draw the regrets, into this file")
    arguments = parser.parse_args()
    path = arguments.results
    for seed in range(FIRST_SEED, FIRST_SEED + (2 if arguments.quick else 2 * arguments.seeds)):
        for name in ["inventory"] if arguments.quick else arguments.problems:
            for method in arguments.methods:
                done = {(r["problem"], r["method"], r["seed"]) for r in common.read_runs(path)}
                wanted = method == "auto" or seed < FIRST_SEED + arguments.seeds
                applies = method != "DASSO" or CASES[name]().space.integer.all()
                if wanted and applies and (name, method, seed) not in done:
                    common.store_run(path, run(name, method, seed))
    by_problem = group(common.read_runs(path))
    report(by_problem)
    if arguments.picture:
        draw(by_problem, arguments.picture)


if __name__ == "__main__":
    main()
