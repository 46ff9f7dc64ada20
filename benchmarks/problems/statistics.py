"""Problems whose statistic is known, and whose best point differs from that of the mean.

Each draws `k x n` outputs from normal scores, half of whose variance is shared between the points
on a stream and half of which is keyed by the point. So shared streams help, and yet they cannot
cancel the noise, even between calls of one point each. The variables are in the unit cube. Every
third problem was set aside before any run.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from benchmarks.problems.case import keyed
from botorch_ext import CVaR, Mean, Quantile, Ratio, StandardDeviation

BUDGET = 6000


class Case(NamedTuple):
    """`statistic` is minimised, or else is held under `limit` while the output "cost" is.

    Attributes:
        draw: Gives the outputs from the columns of `k` points and two `k x n` uniform arrays.
        truth: Gives the statistic from the same columns.
        plain: Is the statistic's usual estimate from each row of the outputs.
    """

    d: int
    statistic: object
    draw: Callable
    truth: Callable
    plain: Callable
    limit: float | None = None
    cost: Callable | None = None

    def simulate(self, X, rng, n):
        shared, state = rng.normal(size=(2, 1, n)), int(rng.integers(2**62))
        own = [keyed(x, np.random.default_rng(state)).normal(size=(2, n)) for x in X]
        scores = (shared + np.stack(own, 1)) / np.sqrt(2)
        outputs = self.draw(X.T[..., None], *special.ndtr(scores))
        if self.cost:
            outputs["cost"] = self.cost(X.T[..., None]) + np.zeros(n)
        return outputs

    def loss(self, x):
        return float((self.cost or self.truth)(np.asarray(x)))


def _tail_mean(level):
    return lambda Y: np.sort(Y["y"])[:, int(level * Y["y"].shape[1]) :].mean(-1)


def _quantile(level):
    return lambda Y: np.quantile(Y["y"], level, axis=-1)


def _ratio(Y):
    return Y["y"].sum(-1) / Y["z"].sum(-1).clip(1e-9)


def _located(d, statistic, law, factor, plain, place, scale):
    """An output `place(x) + scale(x) Z`, where the statistic of `Z` is `factor`."""

    def draw(x, u, _):
        return {"y": place(x) + scale(x) * law.ppf(u)}

    return Case(d, statistic, draw, lambda x: place(x) + scale(x) * factor, plain)


def _cvar(law, level):
    return law.expect(lambda y: y, lb=law.ppf(level)) / (1 - level)


def _bowl(x):
    return 4 * sum((1 + i / 2) * (own - 0.25) ** 2 for i, own in enumerate(x))


def _calming(x):
    return np.exp(-1.5 * sum(x) / len(x))


def _newsvendor(x, demand):
    return np.maximum(4 * x[0] - demand, 2 * (1 + x[1]) ** -2 * (demand - 4 * x[0])) + 0.8 * x[1]


def _newsvendor_cvar(x):
    costs = np.sort(_newsvendor(x, -np.log1p(-(np.arange(40_000) + 0.5) / 40_000)))
    return costs[36_000:].mean()


def _wait(x, u):
    """That in an M/M/1 queue, which is zero unless the server is busy."""
    arrivals, rate = 1 - 0.5 * x[1], 1.1 + 3 * x[0]
    return np.log(arrivals / rate / (1 - u)).clip(0) / (rate - arrivals)


def _price(x):
    return 1 + 2 * x[0] + 3 * x[1] ** 2


def _shortage(x, u, v):
    """Orders come on a third of the days, and each product has its own stock."""
    first, second = (-np.log((1 - w) * 3).clip(max=0) * size for w, size in ((u, 1), (v, 0.5)))
    return {"y": (first - 5 * x[0]).clip(0) + (second - 5 * x[1]).clip(0), "z": first + second}


def _per_sale(x, u, v):
    """The cost of a day, and its sales, which are often none."""
    sales = stats.poisson.ppf(v, 0.3 + 1.5 * x[0] * (0.5 + x[1]))
    return {"y": -(0.6 + 2 * x[0] ** 2 + x[1] ** 2) * np.log1p(-u), "z": sales}


_NORMAL, _SKEWED, _HEAVY, _GAMMA = stats.norm(), stats.lognorm(0.8), stats.t(3), stats.gamma(2)
CASES = {
    "normal CVaR": _located(
        3,
        CVaR("y", 0.9),
        _NORMAL,
        _cvar(_NORMAL, 0.9),
        _tail_mean(0.9),
        _bowl,
        lambda x: 2 * _calming(x),
    ),
    "newsvendor CVaR": Case(
        2,
        CVaR("y", 0.9),
        lambda x, u, _: {"y": _newsvendor(x, -np.log1p(-u))},
        _newsvendor_cvar,
        _tail_mean(0.9),
    ),
    "lognormal CVaR": _located(
        2, CVaR("y", 0.95), _SKEWED, _cvar(_SKEWED, 0.95), _tail_mean(0.95), _bowl, _calming
    ),
    "heavy quantile": _located(
        2,
        Quantile("y", 0.9),
        _HEAVY,
        _HEAVY.ppf(0.9),
        _quantile(0.9),
        _bowl,
        lambda x: 2 * _calming(x),
    ),
    "wait limit": Case(
        2,
        Quantile("y", 0.9),
        lambda x, u, _: {"y": _wait(x, u)},
        lambda x: _wait(x, 0.9),
        _quantile(0.9),
        1.0,
        _price,
    ),
    "wait quantile": Case(
        2,
        Quantile("y", 0.95),
        lambda x, u, _: {"y": _price(x) + _wait(x, u)},
        lambda x: _price(x) + _wait(x, 0.95),
        _quantile(0.95),
    ),
    "mean and deviation": _located(
        3,
        Mean("y") + 2 * StandardDeviation("y"),
        _GAMMA,
        2 + 2 * np.sqrt(2),
        lambda Y: Y["y"].mean(-1) + 2 * Y["y"].std(-1, ddof=1),
        _bowl,
        _calming,
    ),
    "cost a sale": Case(
        2,
        Ratio("y", "z"),
        _per_sale,
        lambda x: (0.6 + 2 * x[0] ** 2 + x[1] ** 2) / (0.3 + 1.5 * x[0] * (0.5 + x[1])),
        _ratio,
    ),
    "shortage limit": Case(
        2,
        Ratio("y", "z"),
        _shortage,
        lambda x: (np.exp(-5 * x[0]) + 0.5 * np.exp(-10 * x[1])) / 1.5,
        _ratio,
        0.1,
        lambda x: 1 + x[0] + x[1],
    ),
}
HELD_OUT = [*CASES][2::3]


@cache
def optimum(name):
    """The least true loss of a feasible point."""
    case = CASES[name]
    rules = [{"type": "ineq", "fun": lambda x: case.limit - case.truth(x)}] if case.cost else []
    settings = {"bounds": [(0, 1)] * case.d, "constraints": rules, "tol": 1e-10}
    starts = np.random.default_rng(0).uniform(0.2, 0.8, (4, case.d))
    found = (optimize.minimize(case.loss, x, method="SLSQP", **settings) for x in starts)
    return min(one.fun for one in found if one.success)
