"""Quick problems of each kind that `auto` meets, with known truth."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from benchmarks.problems import limited, rough
from benchmarks.problems.case import Case, keyed
from botorch_ext import Categorical, problems


class Quick(NamedTuple):
    """A problem to minimise. `floor` is a regret that is as good as none."""

    simulate: Callable
    space: object
    budget: int
    mean: Callable
    optimum: float
    floor: float
    aims: dict = {}  # noqa: RUF012
    is_feasible: Callable = lambda x: True


def of_problem(problem, budget=0, floor=0.0, independent=False):
    case = Case(problem, budget, independent=independent)

    def simulate(x, rng):
        return case.sign * case.simulate(x, rng)

    def mean(x):
        return case.sign * problem.mean(x)

    return Quick(simulate, problem.space, budget, mean, case.sign * problem.optimal_value, floor)


def _rough(make, budget, floor):
    return of_problem(make(), budget, floor)


def _paper(name, budget, floor, **settings):
    return of_problem(getattr(problems, name)(**settings), budget, floor, name != "inventory")


def _limited(make, budget):
    case = make()
    return Quick(
        case.simulate,
        case.space,
        budget,
        lambda x: float(case.mean(np.asarray(x, dtype=float))["cost"]),
        case.optimum,
        abs(case.optimum) / 300,
        {"objective": "cost", "subject_to": case.subject_to},
        lambda x: bool((case.excess(case.mean(np.asarray(x, dtype=float))) <= 1e-12).all()),
    )


def network():
    """The longest of four paths through six exponential activities, each of which can be rushed."""
    paths = np.array(
        [[1, 1, 0, 0, 0, 1], [1, 0, 1, 0, 1, 0], [0, 0, 0, 1, 1, 0], [0, 1, 0, 1, 0, 1]]
    )
    draws = np.random.default_rng(0).exponential(size=(20_000, 6))

    def mean(x):
        return (draws * x @ paths.T).max(-1).mean() + (1 / x).sum()

    def simulate(x, rng):
        return (paths @ (x * draws[rng.integers(len(draws))])).max() + (1 / x).sum()

    best = optimize.minimize(mean, np.ones(6), bounds=[(0.01, 10)] * 6).fun
    return Quick(simulate, [(0.01, 10)] * 6, 1200, mean, best, 0.003)


def chance():
    """A 0/1 output: a failure, whose probability has a bowl in two variables."""

    def mean(x):
        return min(1.0, 0.03 + 1.5 * ((x - [0.35, 0.7]) ** 2).sum())

    return Quick(lambda x, rng: float(rng.random() < mean(x)), [(0, 1)] * 2, 1000, mean, 0.03, 3e-4)


def crashes():
    """The simulator fails beyond a curved edge, and the optimum lies on it."""

    def mean(x):
        return -x.sum()

    def simulate(x, rng):
        return np.nan if x @ x > 0.75 else mean(x) + 0.1 * keyed(x, rng).normal()

    return Quick(simulate, [(0, 1)] * 3, 600, mean, -1.5, 0.002, {"on_error": "skip"})


def policies():
    """Four categories, each of which moves the best of two numbers."""
    centres = {"a": (0.2, 0.3), "b": (0.7, 0.6), "c": (0.4, 0.8), "d": (0.8, 0.2)}
    levels = {"a": 0.3, "b": 0.0, "c": 0.15, "d": 0.5}

    def mean(x):
        return (
            levels[x["kind"]] + 2 * ((np.array([x["u"], x["v"]]) - centres[x["kind"]]) ** 2).sum()
        )

    def simulate(x, rng):
        return mean(x) + 0.2 * keyed([ord(x["kind"]), x["u"], x["v"]], rng).normal()

    space = {"kind": Categorical([*levels]), "u": (0, 1), "v": (0, 1)}
    return Quick(simulate, space, 400, mean, 0.0, 0.002)


KINDS = {
    "smooth": {
        "bowl": partial(_rough, partial(rough.bowl, 10), 900, 0.002),
        "corner": partial(_rough, rough.corner, 900, 0.005),
        "ridge": partial(_rough, rough.ridge, 900, 0.003),
        "hartman4": partial(_paper, "hartman4", 600, 0.002, noise=0.5),
    },
    "walls": {
        "rosenbrock": partial(_rough, rough.rosenbrock, 700, 0.003),
        "magnitudes": partial(_rough, rough.magnitudes, 800, 0.002),
        "cliff": partial(_rough, rough.cliff, 600, 0.002),
        "crashes": crashes,
    },
    "shared streams": {
        "queues": partial(_rough, rough.queues, 800, 0.003),
        "newsvendors": partial(_rough, rough.newsvendors, 800, 0.05),
        "network": network,
    },
    "rare events": {
        "rare loss": partial(_rough, rough.rare_loss, 1500, 0.01),
        "chance": chance,
    },
    "basins": {
        "basins": partial(_rough, rough.basins, 900, 0.03),
        "well": partial(_rough, rough.well, 600, 0.002),
        "peaks": partial(_paper, "peaks", 1200, 0.02),
        "gramacy-lee": partial(_paper, "gramacy_lee", 400, 0.002),
    },
    "discrete": {
        "staffing": partial(_rough, rough.staffing, 700, 0.1),
        "inventory": partial(_paper, "inventory", 500, 0.03),
        "policies": policies,
    },
    "small budgets": {
        "branin 30": partial(_paper, "branin", 30, 0.003),
        "camel-back 50": partial(_paper, "camel_back", 50, 0.03),
        "goldstein-price 100": partial(_paper, "goldstein_price", 100, 0.002),
        "hartman4 60": partial(_paper, "hartman4", 60, 0.005),
        "hartman6 120": partial(_paper, "hartman6", 120, 0.005),
    },
    "limits": {
        "disc": partial(_limited, limited.disc, 400),
        "tandem": partial(_limited, limited.tandem, 700),
        "waves": partial(_limited, limited.waves, 600),
        "stockouts": partial(_limited, limited.stockouts, 1000),
        "servers": partial(_limited, limited.servers, 700),
    },
}
CASES = {name: cache(make) for cases in KINDS.values() for name, make in cases.items()}
KIND_OF = {name: kind for kind, cases in KINDS.items() for name in cases}
