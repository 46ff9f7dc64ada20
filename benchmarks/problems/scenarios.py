"""Sets of scenarios of which the best is known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from botorch_ext import CVaR, Quantile, Ratio


def normal(rng, k, n):
    """Half of its variance is shared by the scenarios."""
    return (rng.normal(size=n) + rng.normal(size=(k, n))) / 2**0.5


def skewed(rng, k, n):
    return np.exp(normal(rng, k, n)) - np.exp(0.5)


def rare(rng, k, n):
    """Each scenario has a loss of 30 on up to one day in thirty, which its other costs offset."""
    chance = np.linspace(1 / 30, 0, k)[np.arange(k) * 7 % k, None]
    return 0.3 * normal(rng, k, n) + 30 * ((rng.random(n) < chance) - chance)


class Case(NamedTuple):
    """The first scenario is the best.

    Attributes:
        truth: Each scenario's objective.
        draw: Gives the `k x n` outputs of all the scenarios, by name.
        aims: The keywords of `compare`.
        loss: The objective's usual estimate from those outputs, for the equal split.
    """

    truth: np.ndarray
    draw: Callable
    budget: int
    aims: dict = {"objective": "y"}  # noqa: RUF012
    loss: Callable = lambda Y: Y["y"].mean(-1)


def of_means(means, noise, budget):
    return Case(means, lambda rng, n: {"y": means[:, None] + noise(rng, len(means), n)}, budget)


def of_spreads(statistic, factor, loss, budget):
    """Normal outputs, whose means fall as their deviations and so their `statistic` rise."""
    sd = np.geomspace(1, 2, 10)[:, None]

    def draw(rng, n):
        return {"y": normal(rng, 10, n) * sd - sd / 2}

    return Case(factor * sd[:, 0], draw, budget, {"objective": statistic}, loss)


def per_sale():
    """The cost of a sale, where most days have none."""
    ratio, chance = np.linspace(1, 2, 10)[:, None], np.linspace(0.1, 0.3, 10)[::-1, None]

    def draw(rng, n):
        sold = special.ndtr(normal(rng, 10, n)) < chance
        return {"y": ratio * chance * rng.exponential(size=(10, n)), "sold": sold}

    def loss(Y):
        return Y["y"].sum(-1) / Y["sold"].sum(-1).clip(1e-9)

    return Case(ratio[:, 0], draw, 3000, {"objective": Ratio("y", "sold")}, loss)


def staffing(margin, budget):
    """Thirty levels of staff, of which the ten cheapest break a limit on a skewed wait."""
    level = np.roll(np.arange(30), -10)[:, None]
    wait = np.exp(-margin * 2 * (level - 9.5))

    def draw(rng, n):
        waits = wait * np.exp(normal(rng, 30, n) / 2 - 1 / 8)
        return {"y": level / 2 + normal(rng, 30, n), "wait": waits}

    def loss(Y):
        """Like `compare`, it takes only a scenario that is shown to be feasible."""
        n = Y["wait"].shape[-1]
        high = (
            Y["wait"].mean(-1) + special.stdtrit(n - 1, 0.95) * Y["wait"].std(-1, ddof=1) / n**0.5
        )
        return np.where(high <= 1, Y["y"].mean(-1), np.inf)

    aims = {"objective": "y", "subject_to": {"wait": (None, 1)}}
    return Case(level[:, 0] / 2, draw, budget, aims, loss)


def tail_mean(Y):
    return np.sort(Y["y"])[:, int(0.9 * Y["y"].shape[-1]) :].mean(-1)


CASES = {
    "30 in even steps": of_means(0.06 * np.arange(30), normal, 1500),
    "30, all but one equal": of_means(np.r_[0, np.full(29, 0.2)], normal, 1500),
    "30, skewed": of_means(0.15 * np.arange(30), skewed, 1500),
    "30, rare losses": of_means(0.3 * np.arange(30), rare, 3000),
    "30, under a limit": staffing(0.08, 1500),
    "10 quantiles": of_spreads(
        Quantile("y", 0.9), 0.78155, lambda Y: np.quantile(Y["y"], 0.9, -1), 3000
    ),
    "10 CVaRs": of_spreads(CVaR("y", 0.9), 1.25498, tail_mean, 3000),
    "10 ratios": per_sale(),
    "4 close rivals": of_means(np.array([0, 0.1, 0.15, 0.2]), normal, 600),
    "4, rare losses": of_means(0.2 * np.arange(4), rare, 1200),
    "4, all equal": of_means(np.zeros(4), normal, 600),
}
