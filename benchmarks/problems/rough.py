"""Rough problems with known truth, all to be minimised.

Where the noise is an added draw it is keyed by `x`, since common random numbers would cancel it.
The others draw as a simulator would, so that common random numbers help as much as they really do.
"""

import numpy as np
from scipy import stats

from benchmarks.problems.case import keyed
from botorch_ext import Space
from botorch_ext.problems import Problem


def _problem(name, mean, simulate, bounds, best, integer=False):
    def truth(x):
        return mean(np.asarray(x, dtype=float))

    space = Space(bounds, integer)
    return Problem(name, simulate, space, False, truth, np.array(best, dtype=float), "ours")


def _plus_noise(name, mean, sd, bounds, best, integer=False):
    def simulate(x, rng):
        return mean(x) + sd * keyed(x, rng).normal()

    return _problem(name, mean, simulate, bounds, best, integer)


def _interior(d, seed):
    return np.random.default_rng(seed).uniform(0.15, 0.85, d)


def queues():
    """Three M/M/1 queues with a price on each service rate: walls at saturation."""
    prices = np.array([1.0, 0.25, 4.0])
    return _problem(
        "queues",
        lambda x: (1 / (x - 1) + prices * x).sum(),
        lambda x, rng: (rng.exponential(1 / (x - 1)) + prices * x).sum(),
        [(1.001, 10)] * 3,
        1 + prices**-0.5,
    )


def bowl(d=20):
    """Curvatures from 1 to 32, in many variables."""
    best, curvature = _interior(d, 1), np.geomspace(1, 32, d)
    return _plus_noise("bowl", lambda x: curvature @ (x - best) ** 2, 1, [(0, 1)] * d, best)


def rosenbrock():
    """A curved valley, with outputs up to a million."""

    def mean(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    return _plus_noise("rosenbrock", mean, 1, [(-5, 10)] * 2, [1, 1])


def cliff():
    """A penalty of a million, with the optimum on its edge."""

    def mean(x):
        return 1e6 if x.sum() > 6 else 1 + ((x - [3, 2, 2.5]) ** 2).sum()

    return _plus_noise("cliff", mean, 0.3, [(0, 5)] * 3, np.array([2.5, 1.5, 2]) - 1e-12)


def rare_loss():
    """Protection is cheap, and the loss that it prevents is large and rare."""
    prices = np.array([1.0, 2.0])
    return _problem(
        "rare loss",
        lambda x: prices @ x + 50 * np.exp(-x).sum() * 0.4,
        lambda x, rng: prices @ x + 50 * (rng.random(2) < 0.4 * np.exp(-x)).sum(),
        [(0, 10)] * 2,
        np.log(20 / prices),
    )


def well():
    """A plateau with one well, in four variables."""
    best = _interior(4, 2)

    def mean(x):
        return 1 - np.exp(-((x - best) ** 2).sum() / (2 * 0.15**2))

    return _plus_noise("well", mean, 0.1, [(0, 1)] * 4, best)


def magnitudes():
    """Means over seven orders of magnitude, with skewed noise in proportion."""
    best = _interior(5, 3)

    def mean(x):
        return np.exp(14 * np.sqrt(((x - best) ** 2).sum() + 0.01) - 1.4)

    def simulate(x, rng):
        return mean(x) * keyed(x, rng).lognormal(-0.125, 0.5)

    return _problem("magnitudes", mean, simulate, [(0, 1)] * 5, best)


def corner():
    """Half of ten variables are best on a bound, and the noise is heavy."""
    centre = np.concatenate([_interior(5, 4), [-0.3, 1.3, -0.2, 1.1, 1.5]])
    bounds = [(0, 1)] * 10
    return _plus_noise(
        "corner", lambda x: 3 * ((x - centre) ** 2).sum(), 2, bounds, centre.clip(0, 1)
    )


def newsvendors():
    """Six newsvendors, whose costs are flat in the noise above the highest demand."""
    low, shortage = np.arange(10.0, 70, 10), np.array([2.0, 9, 4, 1, 19, 3])

    def mean(x):
        z = np.clip(x - low, 0, 40)
        over = z**2 / 80 + np.maximum(x - low - 40, 0)
        return (over + shortage * (over + low + 20 - x)).sum()

    def simulate(x, rng):
        excess = x - low - 40 * rng.random(6)
        return np.maximum(excess, -shortage * excess).sum()

    best = low + 40 * shortage / (1 + shortage)
    return _problem("newsvendors", mean, simulate, [(0, 200)] * 6, best)


def ridge():
    """A rotated valley in eight variables, with curvatures from 1 to 1,000."""
    best, curvature = _interior(8, 5), np.geomspace(1, 1000, 8)
    turn = np.linalg.qr(np.random.default_rng(6).standard_normal((8, 8))).Q
    return _plus_noise(
        "ridge", lambda x: 5 + curvature @ (turn @ (x - best)) ** 2, 0.5, [(0, 1)] * 8, best
    )


def basins():
    """Styblinski and Tang's 16 basins in four variables, between steep walls."""

    def mean(x):
        return 160 + (x**4 - 16 * x**2 + 5 * x).sum() / 2

    return _plus_noise("basins", mean, 5, [(-5, 6)] * 4, [-2.903534] * 4)


def staffing():
    """Whole numbers of servers at five stations, with a cliff at each one's load."""
    load = np.array([3.4, 11.7, 7.2, 22.5, 15.9])

    def waits(x):
        return np.where(x > load, load / np.maximum(x - load, 1e-9), 500.0)

    servers = np.arange(1, 41)[:, None]
    return _problem(
        "staffing",
        lambda x: (x + waits(x)).sum(),
        lambda x, rng: (x + waits(x) * rng.gamma(2, 0.5, 5)).sum(),
        [(1, 40)] * 5,
        1 + (servers + waits(servers)).argmin(0),
        integer=True,
    )


def kinks():
    """Absolute deviations from random targets, in six rotated variables."""
    best, weights = _interior(6, 7), np.array([1.0, 2, 3, 5, 8, 13])
    turn = np.linalg.qr(np.random.default_rng(8).standard_normal((6, 6))).Q

    def mean(x):
        z = np.abs(turn @ (x - best))
        return weights @ (z + 0.05 * np.exp(-z / 0.05))

    def simulate(x, rng):
        return weights @ np.abs(turn @ (x - best) - rng.laplace(0, 0.05, 6))

    return _problem("kinks", mean, simulate, [(0, 1)] * 6, best)


def lots():
    """Eight order quantities under Poisson demand, whose best values differ a hundredfold."""
    demand, holding = np.geomspace(2, 200, 8), np.geomspace(4, 0.04, 8)
    return _problem(
        "lots",
        lambda x: (50 * demand / x + holding * x / 2).sum(),
        lambda x, rng: (50 * rng.poisson(demand) / x + holding * x / 2).sum(),
        [(1, 2000)] * 8,
        np.sqrt(100 * demand / holding),
    )


def renewals():
    """The ages at which to renew four parts, each of whose failures costs thirty renewals."""
    life = np.array([3.0, 8, 15, 30])

    def rate(x, failed):
        return (1 + 30 * failed) / x

    def mean(x):
        return rate(x, -np.expm1(-((x / life) ** 3))).sum() + 0.02 * x.sum()

    def simulate(x, rng):
        return rate(x, life * rng.weibull(3, 4) < x).sum() + 0.02 * x.sum()

    ages = np.linspace(0.1, 12, 100_000)[:, None]
    best = ages[(rate(ages, -np.expm1(-((ages / life) ** 3))) + 0.02 * ages).argmin(0), 0]
    return _problem("renewals", mean, simulate, [(0.1, 12)] * 4, best)


def stairs():
    """A bowl in three variables that is flat between steps."""
    best = _interior(3, 9)

    def mean(x):
        return 2 + (np.round(25 * (x - best)) ** 2).sum() / 10

    return _plus_noise("stairs", mean, 0.5, [(0, 1)] * 3, best)


def funnel():
    """Ackley's rippled funnel in four variables, off centre."""
    best = 20 * _interior(4, 10) - 10

    def mean(x):
        z = x - best
        return (
            23
            + np.e
            - 20 * np.exp(-0.2 * np.sqrt((z**2).mean()))
            - np.exp(np.cos(2 * np.pi * z).mean())
        )

    return _plus_noise("funnel", mean, 0.5, [(-10, 10)] * 4, best)


def sparse():
    """Five of thirty variables matter, and they interact."""
    best, used = _interior(30, 11), [2, 7, 13, 21, 28]

    def mean(x):
        z = (x - best)[used]
        return 1 + 10 * (z.cumsum() ** 2).sum() + 20 * (z**4).sum()

    return _plus_noise("sparse", mean, 0.5, [(0, 1)] * 30, best)


def spares():
    """Whole numbers of six spare parts, under Poisson demand and a steep price of shortage."""
    demand, units = np.array([1.5, 4, 9, 15, 22, 40]), np.arange(120)[:, None]
    chances = stats.poisson.pmf(units, demand)

    def costs(x, needed):
        return np.maximum(x - needed, 25 * (needed - x))

    return _problem(
        "spares",
        lambda x: (chances * costs(x, units)).sum(),
        lambda x, rng: costs(x, (chances.cumsum(0) < rng.random(6)).sum(0)).sum(),
        [(0, 80)] * 6,
        stats.poisson.ppf(25 / 26, demand),
        integer=True,
    )
