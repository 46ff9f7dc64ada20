"""SimOpt's solvers, on its own problems as they are and on any other through an adapter."""

from typing import ClassVar

import numpy as np


def solve(solver, case, seed, **factors):
    """One of SimOpt's solvers, whose default `factors` include common random numbers.

    On SimOpt's problems it runs as there: from the problem's initial solution, within the problem's
    own bounds, and with any gradients that the problem gives. Only DASSO needs the box.
    """
    from simopt.base import ConstraintType
    from simopt.directory import solver_directory

    original, integer = getattr(case.problem, "original", None), case.space.integer
    boxed = original is None or original.constraint_type.value <= ConstraintType.BOX.value
    suits = {"RNDSRCH": True, "DASSO": boxed and integer.all() and len(integer) <= 10}
    if not suits.get(solver, boxed and not integer.any()):
        return None
    if original is None or solver == "DASSO":
        # DASSO's default of two groups of variables outgrows the memory on a large box.
        apart = solver == "DASSO" and np.prod(case.space.upper - case.space.lower) > 1e7
        factors |= {"decomposition": [(i,) for i in range(len(integer))]} if apart else {}
        problem = _as_simopt(case, seed)
        return case.repair(_run(solver_directory[solver](fixed_factors=factors), problem, seed))
    return _run(solver_directory[solver](fixed_factors=factors), original, seed)


def under_limits(solver, factors, case, seed):
    """One of SimOpt's solvers: as it is on SimOpt's problems, and on ours in the unit cube."""
    from simopt.directory import solver_directory

    if solver == "FCSA" and case.space.integer.any():
        return None
    made = solver_directory[solver](fixed_factors=factors)
    if hasattr(case, "original"):
        return _run(made, case.original, seed)
    d = case.space.dim
    problem = _problem(
        lambda u, rng: case.numbers(case.from_unit(u), rng),
        [0.5] * d,
        ([0.0] * d, [1.0] * d),
        case.budget,
        lambda u: u,
        limits=len(case.excess(case.mean(case.space.upper))),
    )
    return case.from_unit(_run(made, problem, seed))


def _run(solver, problem, seed):
    """The last recommendation of one macroreplication of a SimOpt solver."""
    from mrg32k3a.mrg32k3a import MRG32k3a

    def streams(first, count):
        return [MRG32k3a(s_ss_sss_index=[seed + 3, first + i, 0]) for i in range(count)]

    solver.attach_rngs(streams(problem.model.n_rngs, 3))
    solver.solution_progenitor_rngs = streams(0, problem.model.n_rngs)
    return np.array(solver.run(problem)["solution"].iloc[-1], dtype=float)


def _as_simopt(case, seed):
    """The case as a SimOpt problem. It starts where SimOpt's own does, or else at random."""
    space, start = case.space, case.space.sample(1, seed)[0]
    if hasattr(case.problem, "original"):
        start = case.problem.original.factors["initial_solution"]
    return _problem(
        lambda x, rng: [case.simulate(case.repair(x), rng)],
        start,
        (space.lower, space.upper),
        case.budget,
        case.from_unit,
        maximize=case.problem.maximize,
        discrete=space.integer.all(),
    )


def _problem(simulate, start, box, spend, place, *, maximize=False, discrete=False, limits=0):
    """`simulate` gives the objective and then so many `limits`, and `place` maps the unit cube."""
    from pydantic import BaseModel
    from simopt import base

    number = int if discrete else float

    class ModelFactors(BaseModel):
        x: tuple = ()

    class ProblemFactors(BaseModel):
        initial_solution: tuple = tuple(map(number, start))
        budget: int = spend

    class Model(base.Model):
        class_name_abbr = class_name = "CASE"
        config_class, n_rngs, n_responses = ModelFactors, 1, 1

        def before_replicate(self, rng_list):
            self.rng = np.random.default_rng([int(rng_list[0].random() * 2**32) for _ in range(2)])

        def replicate(self):
            return {"y": simulate(np.array(self.factors["x"], dtype=float), self.rng)}, {}

    class Problem(base.Problem):
        class_name_abbr = class_name = "CASE-1"
        config_class, model_class = ProblemFactors, Model
        n_objectives, n_stochastic_constraints, gradient_available = 1, limits, False
        minmax = (1 if maximize else -1,)
        constraint_type = base.ConstraintType.STOCHASTIC if limits else base.ConstraintType.BOX
        variable_type = base.VariableType.DISCRETE if discrete else base.VariableType.CONTINUOUS
        optimal_value = optimal_solution = None
        model_default_factors: ClassVar = {}
        model_decision_factors: ClassVar = {"x"}
        dim = len(start)
        lower_bounds, upper_bounds = (tuple(map(number, b)) for b in box)

        def vector_to_factor_dict(self, vector):
            return {"x": tuple(vector)}

        def factor_dict_to_vector(self, factor_dict):
            return tuple(factor_dict["x"])

        def replicate(self, x):
            y, *excess = self.model.replicate()[0]["y"]
            return base.RepResult(
                [base.Objective(y)], [*map(base.StochasticConstraint, excess)] or None
            )

        def get_random_solution(self, rng):
            return tuple(map(number, place(np.array([rng.random() for _ in start]))))

    return Problem()
