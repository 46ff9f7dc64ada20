"""Functions with many optima that others wrote, each shifted and rotated anew for every seed.

Those that were tuned on are BoTorch's. Those held out are of the BBOB suite (Hansen et al., 2009),
as the `cma` package has them. The variables are in the unit cube, and the noise is normal and keyed
by the point.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from botorch import test_functions as functions
from scipy import stats

from benchmarks.problems.case import Case, keyed
from botorch_ext import Space

NOISE = 0.1  # of the function's standard deviation over its box
SHIFT = 0.15  # of each variable's range, at most


class Function(NamedTuple):
    function: object
    budget: int
    sign: float = 1.0
    best: tuple | None = None  # where the optimum is, if BoTorch does not say


TUNED = {
    "Rastrigin-2": Function(functions.Rastrigin(2), 1500),
    "Eggholder-2": Function(functions.EggHolder(), 2000),
    "Griewank-3": Function(functions.Griewank(3, bounds=[(-30, 30)] * 3), 2000),
    "Styblinski-Tang-4": Function(functions.StyblinskiTang(4), 3000),
    "Shekel-4": Function(functions.Shekel(), 3000),
    "Ackley-5": Function(functions.Ackley(5), 3000),
    "Hartmann-6": Function(functions.Hartmann(6), 3000),
    "Rastrigin-6": Function(functions.Rastrigin(6), 5000),
    "Styblinski-Tang-8": Function(functions.StyblinskiTang(8), 5000),
    "Drop-wave-2": Function(functions.DropWave(), 2000),
    "Hölder table-2": Function(functions.HolderTable(), 1500),
    "Michalewicz-5": Function(
        functions.Michalewicz(5), 4000, best=(2.203, 1.571, 1.285, 1.923, 1.72)
    ),
    "Cosine-8": Function(functions.Cosine8(), 5000, sign=-1.0),
    "Levy-10": Function(functions.Levy(10), 5000),
}
# Each one's number in that suite, its variables and its budget.
HELD_OUT = {
    "Weierstrass-2": (16, 2, 1500),
    "Griewank-Rosenbrock-3": (19, 3, 2000),
    "Gallagher 101-3": (21, 3, 2000),
    "Lunacek-4": (24, 4, 3000),
    "Schaffer-5": (17, 5, 3000),
    "Gallagher 21-5": (22, 5, 3000),
    "Gallagher 101-8": (21, 8, 4000),
}


def instance(name, seed):
    """One placing of a function, to be minimised."""
    problem = (Rotated if name in TUNED else Bbob)(name, seed)
    return Case(problem, problem.budget)


class Noisy:
    maximize, exact = False, True

    def mean(self, x):
        return self._mean(tuple(x))

    def simulate(self, x, rng):
        return self.mean(x) + NOISE * self.sd * keyed(x, rng).normal()


class Bbob(Noisy):
    """The suite does its own shifting and rotating."""

    def __init__(self, name, seed):
        from cma import bbobbenchmarks

        number, self.dim, self.budget = HELD_OUT[name]
        function, self.optimal_value = bbobbenchmarks.instantiate(number, iinstance=seed)
        self.space = Space([(0.0, 1.0)] * self.dim)
        self.sd = function(np.random.default_rng(0).uniform(-5, 5, (4096, self.dim))).std()
        self._mean = lru_cache(64)(lambda x: float(function(10 * np.array(x) - 5)))


class Rotated(Noisy):
    """Beyond its own box a function is its value on the box plus a penalty: no optimum is added."""

    def __init__(self, name, seed):
        self._function, self.budget, self._sign, best = TUNED[name]
        self._low, self._high = self._function.bounds.numpy()
        self.dim, rng = len(self._low), np.random.default_rng([seed, len(name)])
        self.space = Space([(0.0, 1.0)] * self.dim)
        best = (np.array(best or self._function.optimizers[0].tolist()) - self._low) / (
            self._high - self._low
        )
        self.sd, where = self._at(rng.random((4096, self.dim))).std(), np.ones(1)
        while np.abs(where).max() > 0.45:
            self._shift = rng.uniform(-SHIFT, SHIFT, self.dim)
            self._rotation = stats.ortho_group.rvs(self.dim, random_state=rng)
            where = self._shift + self._rotation @ (best - 0.5)
        self._mean = lru_cache(64)(self._mean)
        self.optimal_value = min(self.mean(0.5 + where), self._sign * self._function.optimal_value)

    def _mean(self, x):
        u = 0.5 + (np.array(x) - 0.5 - self._shift) @ self._rotation
        beyond = np.square(u - u.clip(0, 1)).sum()
        return float(self._at(u.clip(0, 1)[None])[0] + 10 * self.sd * beyond)

    def _at(self, U):
        X = (self._low + U * (self._high - self._low)).clip(self._low, self._high)
        return self._sign * self._function.evaluate_true(torch.from_numpy(X)).numpy()
