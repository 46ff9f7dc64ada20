"""Problems with several objectives. Each, and what is held out, was fixed before any run.

All objectives are minimised. Added noise is keyed by the point, and its standard deviation is half
of the objective's own over the box. The simulators of PyMOSO and SimOpt keep their own noise.
"""

import itertools
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import moocore
import numpy as np
import torch
from botorch.test_functions import multi_objective
from scipy import optimize, stats

from benchmarks.problems.case import keyed
from botorch_ext import Space

NOISE, MARGIN = 0.5, 0.1


@dataclass
class Objectives:
    """A problem with known means.

    Attributes:
        outputs: Gives the objectives of one replication.
        mean: Gives their means at `n x d` points.
        best: Gives many means, among which is the true front. Or the reference point and the
            front's hypervolume, where those are published.
        oracle: PyMOSO's own form of it.
    """

    outputs: Callable
    mean: Callable
    space: Space
    best: Any
    budget: int = 2000
    oracle: Any = None

    def simulate(self, x, rng):
        return {f"f{j}": float(value) for j, value in enumerate(self.outputs(x, rng))}

    @cached_property
    def names(self):
        return [f"f{j}" for j in range(len(self.reference))]

    @cached_property
    def truth(self):
        if not callable(self.best):
            return np.array(self.best[0]), self.best[1]
        front = moocore.filter_dominated(self.best())
        reference = front.max(0) + MARGIN * np.ptp(front, axis=0)
        return reference, moocore.hypervolume(front, ref=reference)

    @property
    def reference(self):
        return self.truth[0]

    def shortfall(self, X):
        """The share of the true front's hypervolume that the means at `X` fall short by."""
        reference, volume = self.truth
        return 1 - moocore.hypervolume(self.mean(np.array(X, dtype=float)), ref=reference) / volume


def _grid(space, count):
    axes = (np.linspace(*ends, count) for ends in zip(space.lower, space.upper, strict=True))
    return np.array([*itertools.product(*axes)])


def of_botorch(name, budget=2000, best=None, **arguments):
    function = getattr(multi_objective, name)(**arguments).double()
    space = Space(function.bounds.T.tolist())

    def mean(X):
        return function.evaluate_true(torch.tensor(X).clamp(*function.bounds)).numpy()

    at = lru_cache(4096)(lambda x: mean(np.array([x]))[0])
    sd = NOISE * mean(space.sample(4096, rng=0)).std(0)

    def outputs(x, rng):
        return at(tuple(x)) + sd * keyed(x, rng).normal(size=len(sd))

    best = partial(best, mean, space) if best else (function.ref_point.tolist(), function.max_hv)
    return Objectives(outputs, mean, space, best, budget)


def _on_a_grid(mean, space):
    return mean(_grid(space, 500))


def _on_the_first_axis(mean, space):
    return mean(np.pad(np.linspace(0, 1, 20_000)[:, None], ((0, 0), (0, space.dim - 1))))


def of_pymoso(name, low, high, d, order=(0, 1)):
    import importlib

    module = importlib.import_module(f"pymoso.testers.{name.lower()}tester")
    oracle = getattr(module, f"{name}Tester")().ranorc
    original, space = oracle(random.Random()), Space([(low, high)] * d, integer=True)

    def outputs(x, rng):
        return original.g(tuple(map(int, x)), random.Random(int(rng.integers(2**62))))[1]

    def mean(X):  # TPB's tester has its objectives in the other order from its simulator
        return np.array([module.true_g(x) for x in X])[:, order]

    return Objectives(
        outputs, mean, space, lambda: mean(_grid(space, high - low + 1)), 4000, oracle
    )


def _responses(model, factor, x, rng):
    model.factors[factor] = tuple(x)
    model.before_replicate([random.Random(int(rng.integers(2**62)))])
    return model.replicate()[0]


def facilities():
    """SimOpt's facility sizing: total capacity against the chance of a stockout."""
    from simopt.models.facilitysizing import FacilitySize

    model, space = FacilitySize(), Space([(100, 250)] * 3)
    law = stats.qmc.MultivariateNormalQMC(model.factors["mean_vec"], model.factors["cov"], rng=0)
    demand = law.random(2**16)
    demand = demand[(demand >= 0).all(-1)]

    def outputs(x, rng):
        return sum(x), _responses(model, "capacity", x, rng)["stockout_flag"]

    def mean(X):
        return np.array([[x.sum(), 1 - (demand <= x).all(-1).mean()] for x in X])

    def best():
        edges = np.r_[-1, np.linspace(100, 250, 151)]
        met = np.histogramdd(demand, [edges] * 3)[0].cumsum(0).cumsum(1).cumsum(2) / len(demand)
        total = edges[1:, None, None] + edges[1:, None] + edges[1:]
        return np.column_stack([total.ravel(), 1 - met.ravel()])

    return Objectives(outputs, mean, space, best, 4000)


def network():
    """SimOpt's activity network: the cost of short activities against the longest path."""
    from simopt.models.san import SAN

    model, space = SAN(), Space([(0.5, 5)] * 13)
    arcs, routes = model.factors["arcs"], [[1]]
    while any(route[-1] != 9 for route in routes):
        routes = [r + e for r in routes for e in [[b] for a, b in arcs if a == r[-1]] or [[]]]
    paths = np.array([[arc in itertools.pairwise(r) for arc in arcs] for r in routes], dtype=float)
    unit = stats.expon.ppf(stats.qmc.Sobol(13, rng=0).random(2**14))

    def outputs(x, rng):
        return (1 / x).sum(), _responses(model, "arc_means", x, rng)["longest_path_length"]

    def mean(X):
        return np.array([[(1 / x).sum(), ((unit * x) @ paths.T).max(-1).mean()] for x in X])

    def best():  # both are convex, so weighted sums trace the front, and its chords lie just inside
        def weighted(x, weight):
            slope = (unit * paths[((unit * x) @ paths.T).argmax(-1)]).mean(0)
            return weight * (1 / x).sum() + slope @ x, slope - weight / x**2

        X = [np.full(13, 0.5)]
        for weight in np.geomspace(0.01, 40, 80):
            own = {"jac": True, "bounds": [(0.5, 5)] * 13, "tol": 1e-7}
            X.append(optimize.minimize(weighted, X[-1], weight, **own).x)
        F = mean(np.array(X))
        return np.linspace(F[:-1], F[1:], 50).reshape(-1, 2)

    return Objectives(outputs, mean, space, best, 4000)


def stations():
    """Our own: eight queues in series, whose service rates cost money and whose waits explode."""
    prices, space = np.geomspace(0.3, 3, 8), Space([(1.1, 5)] * 8)

    def outputs(x, rng):
        return prices @ x, (keyed(x, rng).gamma(2, 0.5, 8) / (x - 1)).sum()

    def mean(X):
        return np.column_stack([X @ prices, (1 / (X - 1)).sum(-1)])

    def best():
        return mean((1 + np.geomspace(0.01, 20, 5000)[:, None] / np.sqrt(prices)).clip(1.1, 5))

    return Objectives(outputs, mean, space, best, 3000)


TUNED = {
    "Branin-Currin": partial(of_botorch, "BraninCurrin"),
    "DTLZ2-6": partial(of_botorch, "DTLZ2", dim=6),
    "ZDT3-6": partial(of_botorch, "ZDT3", best=_on_the_first_axis, dim=6),
    "vehicle safety": partial(of_botorch, "VehicleSafety"),
    "TPA": partial(of_pymoso, "TPA", 0, 50, 2),
    "TPB": partial(of_pymoso, "TPB", 0, 100, 2, (1, 0)),
    "FACSIZE": facilities,
    "stations": stations,
}
HELD_OUT = {
    "side impact": partial(of_botorch, "CarSideImpact"),
    "GMM": partial(of_botorch, "GMM", best=_on_a_grid, negate=False),
    "TPC": partial(of_pymoso, "TPC", -10, 10, 3),
    "SAN": network,
}
SETS = {"tuned": TUNED, "held-out": HELD_OUT}
CASES = {name: cache(make) for name, make in (TUNED | HELD_OUT).items()}
