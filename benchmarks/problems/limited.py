"""Problems with noisy constraints, all to be minimised: ours with known truth, and SimOpt's.

Each output's `mean` takes `... x d` points. Added noise is keyed by `x`, as in `rough.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy import optimize, special

from benchmarks.problems.case import SimOptProblem, keyed
from botorch_ext import Space


@dataclass
class Limited:
    """`simulate` and `mean` give "cost" and the outputs that `subject_to` limits."""

    simulate: Callable
    mean: Callable
    space: Space
    subject_to: dict
    budget: int
    objective = "cost"
    x0 = None

    def excess(self, means):
        """By how much the outputs break each side of each limit."""
        return np.array(
            [
                sign * (means[name] - level)
                for name, ends in self.subject_to.items()
                for sign, level in zip((-1, 1), ends, strict=True)
                if level is not None
            ]
        )

    def numbers(self, x, rng):
        """One replication's objective, and then its excess over each limit."""
        outputs = self.simulate(x, rng)
        return np.array([outputs[self.objective], *self.excess(outputs)], dtype=float)

    def from_unit(self, u):
        space = self.space
        x = space.lower + np.clip(u, 1e-9, 1) * (space.upper - space.lower)
        return np.where(space.integer, x.round(), x)

    @cached_property
    def optimum(self):
        space = self.space
        limits = optimize.NonlinearConstraint(lambda X: self.excess(self.mean(X.T)), -np.inf, 0)
        found = optimize.differential_evolution(
            lambda X: self.mean(X.T)["cost"],
            [*zip(space.lower, space.upper, strict=True)],
            constraints=limits,
            integrality=space.integer,
            popsize=40,
            tol=1e-6,
            rng=0,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
        return found.fun


class FromSimOpt(Limited):
    """One of SimOpt's problems. An answer is judged by `fresh` replications, the same for all."""

    objective, optimum = "objective", None

    def __init__(self, name, bounds, fresh):
        own = SimOptProblem(name, bounds)
        self.original, self._fresh, self.x0 = own.original, fresh, own.simulate.x0
        budget = self.original.factors["budget"]
        super().__init__(own.simulate, self._mean, own.space, own.simulate.subject_to, budget)

    def _mean(self, x):
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        solution = Solution(self.simulate.vector(x), self.original)
        count = self.original.model.n_rngs
        solution.attach_rngs([MRG32k3a(s_ss_sss_index=[0, i, 0]) for i in range(count)])
        self.original.simulate(solution, self._fresh)
        means = [solution.objectives_mean[0], *solution.stoch_constraints_mean]
        return dict(zip([self.objective, *self.subject_to], means, strict=True))


def _plus_noise(mean, sd, bounds, subject_to, budget, integer=False):
    def simulate(x, rng):
        own = keyed(x, rng)
        return {name: value + sd[name] * own.normal() for name, value in mean(x).items()}

    return Limited(simulate, mean, Space(bounds, integer), subject_to, budget)


def disc():
    """An exact linear cost, within a disc that is seen through noise."""

    def mean(x):
        return {"cost": x.sum(-1), "far": ((x - [0.6, 0.7]) ** 2).sum(-1)}

    return _plus_noise(mean, {"cost": 0, "far": 0.1}, [(0, 1)] * 2, {"far": (None, 0.1)}, 1000)


def tandem():
    """The cheapest service rates for three queues, any of which may be unstable."""
    prices = np.array([1.0, 2.0, 0.5])

    def waits(x):
        return 1 / np.maximum(x - 1, 0.002)

    def simulate(x, rng):
        return {"cost": x @ prices, "wait": rng.exponential(waits(x)).sum()}

    def mean(x):
        return {"cost": x @ prices, "wait": waits(x).sum(-1)}

    return Limited(simulate, mean, Space([(0.5, 5)] * 3), {"wait": (None, 5)}, 3000)


def waves():
    """Gramacy and others' (2016) two constraints, which leave three local optima."""

    def mean(x):
        a, b = np.moveaxis(x, -1, 0)
        wave = 1.5 - a - 2 * b - np.sin(2 * np.pi * (a**2 - 2 * b)) / 2
        return {"cost": a + b, "wave": wave, "ring": a**2 + b**2}

    sd, limits = {"cost": 0.2, "wave": 0.2, "ring": 0.2}, {"wave": (None, 0), "ring": (None, 1.5)}
    return _plus_noise(mean, sd, [(0, 1)] * 2, limits, 2000)


def stockouts():
    """A chance constraint: three stocks, of which any runs out on at most one day in twenty."""
    demand, sd, prices = np.array([50, 80, 30]), np.array([10, 25, 5]), np.array([2, 1, 5])

    def simulate(x, rng):
        return {"cost": x @ prices, "out": (rng.normal(demand, sd) > x).any()}

    def mean(x):
        return {"cost": x @ prices, "out": 1 - special.ndtr((x - demand) / sd).prod(-1)}

    return Limited(simulate, mean, Space([(0, 200)] * 3), {"out": (None, 0.05)}, 5000)


def servers():
    """Whole numbers of servers at three stations, under one limit on the skewed wait."""
    load, wages = np.array([4.3, 9.6, 14.2]), np.array([3.0, 2.0, 1.0])

    def waits(x):
        return load / np.maximum(x - load, 0.05)

    def simulate(x, rng):
        return {"cost": x @ wages, "wait": waits(x) @ rng.gamma(2, 0.5, 3)}

    def mean(x):
        return {"cost": x @ wages, "wait": waits(x).sum(-1)}

    return Limited(simulate, mean, Space([(1, 30)] * 3, True), {"wait": (None, 5)}, 2000)


def plane():
    """A noisy bowl in eight variables, cut by a noisy plane."""
    weights = np.linspace(0.5, 2, 8)

    def mean(x):
        return {"cost": 4 * ((x - 0.3) ** 2).sum(-1), "served": x @ weights}

    return _plus_noise(mean, {"cost": 1, "served": 1}, [(0, 1)] * 8, {"served": (5, None)}, 4000)


def islands():
    """Gardner and others' (2014) two small islands, which are 2% of the box."""

    def mean(x):
        return {"cost": np.sin(x[..., 0]) + x[..., 1], "sea": np.sin(x).prod(-1)}

    return _plus_noise(mean, {"cost": 0.3, "sea": 0.1}, [(0, 6)] * 2, {"sea": (None, -0.9)}, 2000)


def band():
    """One output must lie in a range, and another limit never binds."""

    def mean(x):
        cost = ((x - [0.9, 0.8, 0.2, 0.5]) ** 2) @ [3, 1, 2, 5]
        return {"cost": cost, "heat": x[..., 0] * x[..., 1] + x[..., 3], "size": x.sum(-1)}

    sd, limits = {"cost": 0.2, "heat": 0.3, "size": 0.5}, {"heat": (0.4, 0.7), "size": (None, 3.5)}
    return _plus_noise(mean, sd, [(0, 1)] * 4, limits, 3000)


def emissions():
    """Five filters with diminishing returns, and lognormal emissions."""
    prices, source = np.array([1, 3, 2, 1, 4]), np.array([8, 20, 5, 12, 9])

    def simulate(x, rng):
        emitted = (source * np.exp(-x)) @ rng.lognormal(-0.5, 1, 5)
        return {"cost": x @ prices + keyed(x, rng).normal(), "emitted": emitted}

    def mean(x):
        return {"cost": x @ prices, "emitted": (source * np.exp(-x)).sum(-1)}

    return Limited(simulate, mean, Space([(0, 6)] * 5), {"emitted": (None, 6)}, 4000)


def buffers():
    """A whole buffer and a service rate, with limits on the chance of loss and on the wait."""

    def truth(x):
        size, load = x[..., 0], 1 / x[..., 1] + 1e-9
        lost = (1 - load) * load**size / (1 - load ** (size + 1))
        queue = load / (1 - load) - (size + 1) * load ** (size + 1) / (1 - load ** (size + 1))
        return {"cost": 0.3 * size + 10 * x[..., 1], "lost": lost, "wait": queue / (1 - lost)}

    def simulate(x, rng):
        cost, lost, wait = truth(x).values()
        return {
            "cost": cost,
            "lost": rng.binomial(20, lost) / 20,
            "wait": wait * rng.gamma(4, 0.25),
        }

    limits = {"lost": (None, 0.02), "wait": (None, 3)}
    return Limited(simulate, truth, Space([(1, 30), (0.6, 3)], [0]), limits, 2000)


TUNED_ON = {make.__name__: make for make in (disc, tandem, waves, stockouts, servers, plane)}
HELD_OUT = {make.__name__: make for make in (islands, band, emissions, buffers)}
# Each SimOpt problem's box, and the fresh replications that judge an answer.
SIMOPT = {
    "CHESS-1": (None, 1500),
    "CONTAM-1": (None, 20_000),
    "CONTAM-2": (None, 20_000),
    "FACSIZE-1": ([(0, 500)] * 3, 20_000),
    "SAN-2": ([(0.01, 10)] * 13, 20_000),
}
SETS = {
    "tuned": TUNED_ON,
    "held-out": HELD_OUT,
    "simopt": {name: partial(FromSimOpt, name, *given) for name, given in SIMOPT.items()},
}
CASES = {name: cache(make) for cases in SETS.values() for name, make in cases.items()}
