"""`auto` under two versions of the package, on the same problems and seeds.

Run it under each version with its own `--label`, as with `PYTHONPATH` set to a checkout. Runs are
kept, so the command resumes, and the second version prints both. The sets "simulators" and "limits"
need the environment of `make simulators`.
"""

import argparse
import warnings
from pathlib import Path

import common
import numpy as np
from rough import keyed
from scipy import stats

from botorch_ext import maximize, minimize, problems

HERE = Path(__file__).parent
PAPERS = {
    "small": [
        *("branin 30", "camel_back 50", "goldstein_price 100", "hartmann3 80", "hartman4 50"),
        *("hartman4 150", "rosenbrock4 100", "hartman6 150", "inventory 100"),
    ],
    "basins": [
        *("peaks 5000", "ripples 1000", "gramacy_lee 500", "schwefel2 2000", "griewank2 2000"),
        "ackley5 3000",
    ],
}


class Papers:
    """The papers' test functions, each named with its budget."""

    def __init__(self, names):
        self.names = names

    def run(self, case, seed):
        name, budget = case.split()
        problem = getattr(problems, name)()

        def simulate(x, rng):
            return problem.simulate(x, rng if name == "inventory" else keyed(x, rng))

        search = maximize if problem.maximize else minimize
        seconds, result = common.timed(search, simulate, problem.space, int(budget), seed=seed)
        found = {"truth": float(problem.mean(result.x)), "regret": problem.regret(result.x)}
        return found | {"interval": result.interval, "seconds": seconds}

    def gaps(self, name, runs):
        return [r["regret"] for r in runs]

    def is_exact(self, name):
        return True


class Simulators:
    """A gap is to the optimum, or else to the best answer of any run, the peers' included."""

    def __init__(self):
        import simulators

        self.module, self.names = simulators, [*simulators.CASES]
        self.peers = common.read_runs(HERE / "stored/peers.jsonl")

    def run(self, name, seed):
        return self.module.run(name, "auto", seed)

    def gaps(self, name, runs):
        peers = [r for r in self.peers if r["problem"] == name]
        return self.module.gaps(name, [*runs, *peers])["auto"]

    def is_exact(self, name):
        return self.module.case_of(name).optimum is not None


class Limits:
    """An infeasible answer has no gap, and is counted apart."""

    def __init__(self):
        import constraints

        self.module, self.names = constraints, [*constraints.CASES]
        self.peers = common.read_runs(HERE / "stored/constrained_peers.jsonl")

    def run(self, name, seed):
        return self.module.run(name, "auto", seed)

    def gaps(self, name, runs):
        known = [r for r in [*runs, *self.peers] if r["problem"] == name and r.get("feasible")]
        best = self.module.CASES[name]().optimum or min(r["truth"] for r in known)
        return [r["truth"] - best + abs(best) / 1000 if r["feasible"] else np.nan for r in runs]

    def is_exact(self, name):
        return False


def all_runs(path):
    """Those in `path`, and the stored ones of 0.2.0, whose times are of another day."""
    runs = common.read_runs(HERE / "stored/release.jsonl") + common.read_runs(path)
    return [*{(r["label"], r["problem"], r["seed"]): r for r in runs}.values()]


def report(suite, runs, labels):
    common.header("Problem", *labels, "Ratio", "p", "CPU ratio")
    ratios, times, kept = [], [], []
    for name in suite.names:
        own = [[r for r in runs if (r["problem"], r["label"]) == (name, one)] for one in labels]
        if min(map(len, own)) < 2:
            continue
        gaps = np.split(np.array(suite.gaps(name, own[0] + own[1])), [len(own[0])])
        old, new = (side[~np.isnan(side)] for side in gaps)
        seconds = [np.mean([r["seconds"] for r in side]) for side in own]
        ratios.append(new.mean() / old.mean())
        times.append(seconds[1] / seconds[0])
        kept += own[0] + own[1]
        with warnings.catch_warnings(action="ignore"):  # of equal gaps
            p = stats.ttest_ind(new, old, equal_var=False, alternative="greater").pvalue
        figures = (f"{value:.2f}" for value in (ratios[-1], np.nan_to_num(p, nan=0.5), times[-1]))
        common.row(name, *map(common.mean_and_error, (old, new)), *figures)
    if len(ratios) < 2:
        return
    low, high = np.exp(
        stats.t.interval(0.95, len(ratios) - 1, np.log(ratios).mean(), stats.sem(np.log(ratios)))
    )
    print(
        f"\nGeometric means: gap {stats.gmean(ratios):.2f} (95% interval {low:.2f} to {high:.2f}), "
        f"CPU time {stats.gmean(times):.2f}"
    )
    for label in labels:
        own = [r for r in kept if r["label"] == label]
        if exact := [r for r in own if suite.is_exact(r["problem"])]:
            covered = sum(r["interval"][0] <= r["truth"] <= r["interval"][1] for r in exact)
            print(f"{label}: the interval covers in {covered} of {len(exact)} runs")
        elif claimed := [r["feasible"] for r in own if r.get("feasibility", 0) >= 0.95]:
            feasible = sum(r["feasible"] for r in own)
            print(f"{label}: {feasible} of {len(own)} are feasible", end=", ")
            print(f"and {sum(claimed)} of the {len(claimed)} that claim it")


def main():
    suites = {"simulators": Simulators, "limits": Limits}
    suites |= {title: lambda names=names: Papers(names) for title, names in PAPERS.items()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", choices=suites)
    parser.add_argument("--label", default="now")
    parser.add_argument("--against", default="0.2.0", help="the label that the ratio is over")
    parser.add_argument("--problems", nargs="*", help="run only these")
    parser.add_argument("--first-seed", type=int, default=8000)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--report", action="store_true", help="print what is kept, and run nothing")
    parser.add_argument("--results", type=Path, default=HERE / "results/releases.jsonl")
    arguments = parser.parse_args()
    path, label = arguments.results, arguments.label
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    minimize(lambda x, rng: rng.normal(), [(0, 1)], 30)  # so that no timing includes imports
    for title in arguments.sets:
        suite = suites[title]()
        names = [name for name in suite.names if name in (arguments.problems or [name])]
        for seed, name in ((seed, name) for seed in seeds for name in names):
            done = {(r["label"], r["problem"], r["seed"]) for r in all_runs(path)}
            if not arguments.report and (label, name, seed) not in done:
                record = {"label": label, "problem": name, "seed": seed}
                common.store_run(path, record | suite.run(name, seed))
        runs = [r for r in all_runs(path) if r["seed"] in seeds]
        report(suite, runs, (arguments.against, label))


if __name__ == "__main__":
    main()
