"""`auto` on small budgets and on many basins, for comparing two versions of the package.

Run it under each version with its own `--label`. Runs are kept, so the second prints both.
"""

import argparse
from pathlib import Path

import common
import numpy as np
from rough import keyed
from scipy import stats

from botorch_ext import maximize, minimize, problems

SETS = {
    "small": [
        ("branin", 30),
        ("camel_back", 50),
        ("goldstein_price", 100),
        ("hartmann3", 80),
        ("hartman4", 50),
        ("hartman4", 150),
        ("rosenbrock4", 100),
        ("hartman6", 150),
        ("inventory", 100),
    ],
    "basins": [
        ("peaks", 5000),
        ("ripples", 1000),
        ("gramacy_lee", 500),
        ("schwefel2", 2000),
        ("griewank2", 2000),
        ("ackley5", 3000),
    ],
}


def run(name, budget, seed):
    problem = getattr(problems, name)()

    def simulate(x, rng):
        return problem.simulate(x, rng if name == "inventory" else keyed(x, rng))

    search = maximize if problem.maximize else minimize
    seconds, result = common.timed(search, simulate, problem.space, budget, seed=seed)
    return {"regret": problem.regret(result.x), "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", choices=SETS)
    parser.add_argument("--label", default="now")
    parser.add_argument("--against", default="0.1.0", help="the label that the ratio is over")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    path = Path(__file__).parent / "results/releases.jsonl"
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    labels = (arguments.against, arguments.label)
    for chosen in arguments.sets:
        common.header("Problem", "Budget", *labels, "Ratio", "CPU s")
        ratios = []
        for name, budget in SETS[chosen]:
            done = {tuple(r["key"]): r for r in common.read_runs(path)}
            for key in ((arguments.label, name, budget, seed) for seed in seeds):
                if key not in done:
                    done[key] = {"key": key, **run(*key[1:])}
                    common.store_run(path, done[key])
            found = [
                [done[k] for s in seeds if (k := (a, name, budget, s)) in done] for a in labels
            ]
            regrets = [[r["regret"] for r in runs] or [np.nan] * 2 for runs in found]
            ratios.append(np.mean(regrets[1]) / np.mean(regrets[0]))
            seconds = " / ".join(f"{np.mean([r['seconds'] for r in f] or 0):.1f}" for f in found)
            common.row(name, budget, *map(common.mean_and_error, regrets), ratios[-1], seconds)
        print(f"\nGeometric mean of the ratios: {stats.gmean(ratios):.2f}")


if __name__ == "__main__":
    main()
