"""Problems whose space is no plain box."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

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
