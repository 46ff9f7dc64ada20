"""A problem with one output, its budget, and how an answer to it is judged."""

import itertools
import math
import time
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree


def keyed(x, rng):
    """A generator that depends on both `rng` and `x`."""
    site = zlib.crc32(np.asarray(x, dtype=float).tobytes())
    return np.random.default_rng([site, int(rng.integers(2**62))])


def streams(count, *key):
    """Fresh generators, which are the same for the same `key`."""
    return (np.random.default_rng([*key, i]) for i in range(count))


@dataclass
class Case:
    """A problem with its budget.

    Attributes:
        problem: Has `simulate`, `space` and `maximize`.
        budget: The replications of every method.
        replications: The fixed count a point of the peers that need one.
        design: The size of those peers' first design.
        independent: Whether the noise is keyed by `x`, so that sites share none of it. An added
            normal draw needs this, since common random numbers would cancel it.
        fresh: The replications that judge an answer where the truth is unknown.
    """

    problem: Any
    budget: int
    replications: int = 0
    design: int = 0
    independent: bool = False
    fresh: int = 2000
    simulator_seconds: float = 0.0
    calls: int = 0
    _truths: dict = field(default_factory=dict)

    @property
    def space(self):
        return self.problem.space

    @property
    def sign(self):
        """The factor that makes the output one to minimise."""
        return -1 if self.problem.maximize else 1

    def simulate(self, x, rng):
        """One replication, timed so that it is not charged to the optimiser."""
        start = time.process_time()
        value = self.problem.simulate(x, keyed(x, rng) if self.independent else rng)
        self.simulator_seconds += time.process_time() - start
        self.calls += 1
        return value

    def losses(self, x, generators):
        """One replication on each generator, signed for a minimum."""
        return self.sign * np.array([self.simulate(x, rng) for rng in generators], dtype=float)

    def averaged(self, size, seed, shared):
        """A mean loss on the unit cube, and how many calls the budget buys: up to `size (10 + d)`.

        With `shared` every call has the same streams, so the function is deterministic.
        """
        count, calls = math.ceil(self.budget / (size * (10 + self.space.dim))), itertools.count()

        def loss(u):
            generators = streams(count, seed, 0 if shared else next(calls))
            return float(self.losses(self.from_unit(u), generators).mean())

        return loss, self.budget // count

    def to_unit(self, X):
        return (X - self.space.lower) / (self.space.upper - self.space.lower)

    def from_unit(self, u):
        return self.repair(self.space.lower + np.ravel(u) * (self.space.upper - self.space.lower))

    def repair(self, x):
        """The feasible point that stands for `x`, for peers that know only a continuous box."""
        space = self.space
        x = np.clip(np.where(space.integer, np.round(x), x), space.lower, space.upper)
        if space.constraints:
            x = space.domain.repair(x[None])[0]
        if space.contains(x):
            return x
        inside = self._feasible.data[self._feasible.query(x / self._width)[1]] * self._width
        for _ in range(12):  # from the nearest point known to be feasible, bisect towards `x`
            middle = np.where(space.integer, np.round((inside + x) / 2), (inside + x) / 2)
            inside, x = (middle, x) if space.contains(middle) else (inside, middle)
        return inside

    def truth(self, x):
        """The true mean at `x`, or else that of fresh replications, the same ones for every `x`."""
        if self.optimum is not None:
            return float(self.problem.mean(x if self.space.contains(x) else np.round(x, 9)))
        if (key := tuple(x)) not in self._truths:
            values = [self.problem.simulate(np.array(x), rng) for rng in streams(self.fresh, 2**40)]
            self._truths[key] = float(np.mean(values))
        return self._truths[key]

    @property
    def optimum(self):
        """The best true mean, if it is known."""
        return self.problem.optimal_value if self.problem.exact else None

    @cached_property
    def _width(self):
        return 2.0 ** np.ceil(np.log2(self.space.upper - self.space.lower))  # divides exactly

    @cached_property
    def _feasible(self):
        return KDTree(self.space.sample(20_000, rng=0) / self._width)


@dataclass
class SimOptProblem:
    """One of SimOpt's own problems, with the fields that ours have."""

    name: str
    bounds: Any = None
    integer: Any = None
    exact = False

    def __post_init__(self):
        from simopt.directory import problem_directory

        from botorch_ext.integrations.simopt import SimOptSimulator

        self.original = problem_directory[self.name]()
        self.simulate = SimOptSimulator(self.original, self.bounds, self.integer)
        self.space, self.maximize = self.simulate.space, self.simulate.maximize
