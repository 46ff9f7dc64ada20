"""The problems of `compare.py`, and how an answer is judged on each."""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from rough import keyed
from scipy.spatial import KDTree

from botorch_ext import problems

FIRST_SEED = 1000  # `auto` was tuned on seeds below this


@dataclass
class Case:
    """A problem with its budget.

    Attributes:
        problem: Has `simulate`, `space` and `maximize`.
        budget: The replications of every method.
        replications: The fixed count a point of the peers that need one.
        design: The size of those peers' first design.
        synthetic: The noise is an added normal draw, which is keyed by `x`, since common random
            numbers would cancel it.
        fresh: The replications that judge an answer where the truth is unknown.
    """

    problem: Any
    budget: int
    replications: int = 0
    design: int = 0
    synthetic: bool = False
    fresh: int = 2000
    simulator_seconds: float = 0.0

    @property
    def space(self):
        return self.problem.space

    def simulate(self, x, rng):
        """One replication, timed so that it is not charged to the optimiser."""
        start = time.process_time()
        value = self.problem.simulate(x, keyed(x, rng) if self.synthetic else rng)
        self.simulator_seconds += time.process_time() - start
        return value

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
        streams = (np.random.default_rng([2**40, i]) for i in range(self.fresh))
        return float(np.mean([self.problem.simulate(np.array(x), rng) for rng in streams]))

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


CASES = {
    "peaks": lambda: Case(problems.peaks(), 5000, 40, 40, synthetic=True),
    "camel-back": lambda: Case(problems.camel_back(), 7930, 130, 21, synthetic=True),
    "Hartmann-3": lambda: Case(problems.hartmann3(), 8450, 130, 30, synthetic=True),
    "Hartman6": lambda: Case(problems.hartman6(noise=0.5), 2000, 25, 40, synthetic=True),
    "inventory": lambda: Case(problems.inventory(), 2000, 40, 20),
    "vessel": lambda: Case(problems.vessel(), 2000, 32, 30),
    "AMBULANCE-1": lambda: Case(SimOptProblem("AMBULANCE-1"), 1000, 20, 25, fresh=400),
    "PARAMESTI-1": lambda: Case(SimOptProblem("PARAMESTI-1"), 1000, 20, 20),
    "SSCONT-1": lambda: Case(SimOptProblem("SSCONT-1", [(0, 2000), (0, 2000)]), 1000, 20, 20),
}
