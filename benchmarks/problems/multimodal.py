"""The problems on which every method is compared: a few variables, and mostly many basins.

The formulas are those collected by Surjanovic and Bingham (2013). The noise is normal.
"""

import numpy as np
from scipy.optimize import minimize

from benchmarks.problems.case import Case
from botorch_ext import problems
from botorch_ext.problems.problem import formula_problem


def _problem(name, surface, sd, bounds, near):
    best = minimize(surface, near, method="Nelder-Mead", bounds=bounds, tol=1e-10).x
    return formula_problem(name, surface, lambda x: 1.0, sd, bounds, best, "")


def rastrigin(x):
    return (10 + x**2 - 10 * np.cos(2 * np.pi * x)).sum(-1)


def styblinski_tang(x):
    return (x**4 - 16 * x**2 + 5 * x).sum(-1) / 2


def michalewicz(x):
    return -(np.sin(x) * np.sin(np.arange(1, x.shape[-1] + 1) * x**2 / np.pi) ** 20).sum(-1)


def alpine(x):
    return -(np.sqrt(x) * np.sin(x)).prod(-1)


def holder_table(x):
    radius = np.linalg.norm(x, axis=-1)
    return -np.abs(np.sin(x[..., 0]) * np.cos(x[..., 1]) * np.exp(np.abs(1 - radius / np.pi)))


def eggholder(x):
    a, b = x[..., 0], x[..., 1] + 47
    return -b * np.sin(np.sqrt(np.abs(b + a / 2))) - a * np.sin(np.sqrt(np.abs(a - b)))


def _case(problem, budget=3000):
    return Case(problem, budget, independent=True)


# `auto`, `cglo` and `pglo` were all tuned on these.
TUNED_ALL = {
    "peaks": lambda: _case(problems.peaks(), 5000),
    "Rastrigin": lambda: _case(_problem("", rastrigin, 1, [(-5.12, 5.12)] * 2, [0, 0])),
    "Styblinski-Tang-4": lambda: _case(_problem("", styblinski_tang, 2, [(-5, 5)] * 4, [-2.9] * 4)),
    "Levy": lambda: _case(problems.levy2()),
    "Ackley": lambda: _case(problems.ackley2()),
    "Hartmann-3": lambda: _case(problems.hartmann3(noise=0.3)),
}
# These had no part in tuning `cglo` or `pglo`. They, or the same functions, had one for `auto`.
TUNED_AUTO = {
    "Schwefel": lambda: _case(problems.schwefel2(noise=10**0.5)),
    "Eggholder": lambda: _case(_problem("", eggholder, 30, [(-512, 512)] * 2, [512, 404])),
    "Hölder table": lambda: _case(_problem("", holder_table, 1, [(-10, 10)] * 2, [8.05, 9.66])),
    "Michalewicz-3": lambda: _case(
        _problem("", michalewicz, 0.2, [(0, np.pi)] * 3, [2.2, 1.57, 1.28])
    ),
    "Alpine-4": lambda: _case(_problem("", alpine, 3, [(0, 10)] * 4, [7.9] * 4)),
    "inventory": lambda: Case(problems.inventory(), 3000),
}
