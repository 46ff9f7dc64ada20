"""`auto` beside Optuna and Ax where the space is no plain box. Resumable; prints Markdown.

Optuna is in the environment of `make compare`, and Ax in that of `make test`. Run each peer
in its own; the runs gather in one file.
"""

import argparse
import logging
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import common
import numpy as np
from scipy import stats

import botorch_ext as be

BUDGET = 300


class Case(NamedTuple):
    """Variables, a positive mean, its least value, and the sum that the variables must have."""

    variables: dict
    mean: Callable
    optimum: float
    total: float | None = None

    def simulate(self, x, rng):
        """Noise is a fifth of the mean. Points share none of it, so common streams gain nothing."""
        own = np.random.default_rng([rng.integers(2**62), *repr(x).encode()])
        return self.mean(x) * own.gamma(25, 1 / 25)


def workshop(x):
    setup, batch = {"fifo": (0.8, 6), "spt": (0, 14), "edd": (0.4, 9), "lifo": (1.5, 3)}[x["rule"]]
    wear, speed = {"old": (0.6, 0.3), "new": (0, 0.7), "hired": (0.3, 0.5)}[x["machine"]]
    return 1 + setup + wear + math.log(x["batch"] / batch) ** 2 + 8 * (x["speed"] - speed) ** 2


def rates(x):
    a, b, c = np.log10([x["step"] / 1e-4, x["decay"] / 0.3, x["scale"] / 200])
    return math.sqrt(1 + a**2 + (b + a / 2) ** 2 + c**2)


LOADS, DEMANDS = np.array([1, 2, 3, 5, 8, 13.0]), np.array([1, 4, 9, 25, 49, 100.0])


def capacity(x):
    """Least where each share plus 0.02 is in proportion to its load."""
    return float((LOADS**2 / (np.array([*x.values()]) + 0.02)).sum() * 1.12 / LOADS.sum() ** 2)


def staffing(x):
    """Least where each count plus one is in proportion to the root of its demand."""
    return float((DEMANDS / (np.array([*x.values()]) + 1)).sum() / 14)


CASES = {
    "categories": Case(
        {
            "rule": be.Categorical(["fifo", "spt", "edd", "lifo"]),
            "machine": be.Categorical(["old", "new", "hired"]),
            "batch": be.Integer(1, 30),
            "speed": be.Real(0, 1),
        },
        workshop,
        1,
    ),
    "log scales": Case(
        {
            "step": be.Real(1e-6, 100, log=True),
            "decay": be.Real(1e-4, 10, log=True),
            "scale": be.Real(1, 1e5, log=True),
        },
        rates,
        1,
    ),
    "simplex": Case({f"x{i}": be.Real(0, 1) for i in range(6)}, capacity, 1, 1),
    "fixed sum": Case({f"x{i}": be.Integer(0, 50) for i in range(6)}, staffing, 1, 50),
}


def auto(case, _, seed):
    sums = (
        [be.Linear(dict.fromkeys(case.variables, 1), case.total, case.total)] if case.total else []
    )
    space = be.Space(case.variables, constraints=sums)
    return be.minimize(case.simulate, space, BUDGET, seed=seed).x


def optuna_with(sampler):
    def solve(case, replications, seed):
        import optuna

        optuna.logging.set_verbosity(logging.ERROR)
        rng, points = np.random.default_rng(seed), []

        def objective(trial):
            points.append(suggest(trial, case))
            return np.mean([case.simulate(points[-1], rng) for _ in range(replications)])

        settings = {"multivariate": True} if sampler == "TPESampler" else {}
        study = optuna.create_study(
            sampler=getattr(optuna.samplers, sampler)(seed=seed, **settings)
        )
        study.optimize(objective, n_trials=BUDGET // replications)
        return points[study.best_trial.number]

    return solve


def suggest(trial, case):
    """Optuna has no equalities. Its FAQ maps a cube to shares, here rounded if need be."""
    if case.total:
        weights = -np.log([trial.suggest_float(name, 1e-9, 1 - 1e-9) for name in case.variables])
        shares = case.total * weights / weights.sum()
        if isinstance(case.variables["x0"], be.Integer):
            shares = np.diff(np.cumsum(shares).round(), prepend=0).astype(int)
        return dict(zip(case.variables, shares.tolist(), strict=True))
    x = {}
    for name, one in case.variables.items():
        if isinstance(one, be.Categorical):
            x[name] = trial.suggest_categorical(name, one.choices)
        else:
            draw = trial.suggest_int if isinstance(one, be.Integer) else trial.suggest_float
            x[name] = draw(name, one.low, one.high, log=one.log)
    return x


def ax(case, replications, seed):
    """Ax's default client, told standard errors. A fixed sum sets the last variable."""
    import torch
    from ax.api.client import Client
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    logging.disable(logging.WARNING)
    torch.manual_seed(seed)
    rng, client = np.random.default_rng(seed), Client(random_seed=seed)
    free = [*case.variables][: -1 if case.total else None]

    def parameter(name):
        one = case.variables[name]
        if isinstance(one, be.Categorical):
            return ChoiceParameterConfig(name, [*one.choices], "str", is_ordered=False)
        kind, scaling = (
            "int" if isinstance(one, be.Integer) else "float",
            "log" if one.log else None,
        )
        return RangeParameterConfig(name, (one.low, one.high), kind, scaling=scaling)

    def point(given):
        x = {name: given[name] for name in free}
        return x | {"x5": max(case.total - sum(x.values()), 0)} if case.total else x

    limits = [f"{' + '.join(free)} <= {case.total}"] if case.total else None
    client.configure_experiment([*map(parameter, free)], parameter_constraints=limits)
    client.configure_optimization(objective="-cost")
    for _ in range(BUDGET // replications):
        ((index, given),) = client.get_next_trials(1).items()
        values = [case.simulate(point(given), rng) for _ in range(replications)]
        client.complete_trial(index, {"cost": (np.mean(values), stats.sem(values))})
    return point(client.get_best_parameterization()[0])


# Each method, and the replications a point that are tried with it.
METHODS = {
    "auto": (auto, [0]),
    "TPE": (optuna_with("TPESampler"), [1, 3, 10]),
    "GP": (optuna_with("GPSampler"), [5, 10]),
    "Ax": (ax, [10, 20]),
}


def report(runs):
    common.header("Problem", *METHODS, "Ratio")
    for name in CASES:
        found = {}
        for r in (r for r in runs if r["problem"] == name):
            found.setdefault(r["method"], {}).setdefault(r["replications"], []).append(r["regret"])
        best = {m: min(own.items(), key=lambda item: np.mean(item[1])) for m, own in found.items()}
        cells = {
            method: f"{common.mean_and_error(regrets)} ({count or 'own'}; {len(regrets)} seeds)"
            for method, (count, regrets) in best.items()
        }
        means = {method: np.mean(regrets) for method, (_, regrets) in best.items()}
        ratio = means.pop("auto", math.nan) / min(means.values(), default=math.nan)
        common.row(name, *(cells.get(method, "") for method in METHODS), f"{ratio:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=["auto"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--results", type=Path, default=Path(__file__).parent / "results/spaces.jsonl"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    done = {
        (r["problem"], r["method"], r["replications"], r["seed"])
        for r in common.read_runs(arguments.results)
    }
    for seed in range(1000, 1000 + arguments.seeds):
        for name, case in CASES.items():
            for method in arguments.methods:
                solve, counts = METHODS[method]
                for count in (c for c in counts if (name, method, c, seed) not in done):
                    seconds, x = common.timed(solve, case, count, seed)
                    run = {"problem": name, "method": method, "replications": count, "seed": seed}
                    run |= {"regret": case.mean(x) - case.optimum, "seconds": seconds}
                    common.store_run(arguments.results, run)
    report(common.read_runs(arguments.results))


if __name__ == "__main__":
    main()
