"""What people use today. Each peer takes a case and a seed, and returns its recommended point."""

import time
from functools import partial
from typing import ClassVar

import common
import numpy as np
import torch


def _replicate(case, unit_point, count, rng):
    """`count` outputs, signed for a minimum, and the unit-cube point that was really run."""
    space = case.space
    x = case.repair(space.lower + unit_point * (space.upper - space.lower))
    sign = -1 if case.problem.maximize else 1
    values = sign * np.array([case.simulate(x, rng) for _ in range(count)], dtype=float)
    return _to_unit(case, x), values


def _to_unit(case, X):
    return (X - case.space.lower) / (case.space.upper - case.space.lower)


def from_unit(case, u):
    return case.repair(case.space.lower + u * (case.space.upper - case.space.lower))


def stock_botorch(case, seed, split=1):
    """`SingleTaskGP` on sample means and variances, with qLogNEI and a fixed replication count.

    A step's replications are shared among `split` points, which are chosen as one batch.
    """
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf

    torch.manual_seed(seed)
    rng, count = np.random.default_rng(seed), case.replications // split
    design = _to_unit(case, case.space.sample(case.design, rng))
    data = [_replicate(case, u, count, rng) for u in design]
    cube = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, case.space.dim)
    while True:
        X, values = (torch.as_tensor(np.array(column)) for column in zip(*data, strict=True))
        Y, Yvar = -values.mean(-1, keepdim=True), values.var(-1, keepdim=True) / count
        model = common.fit(SingleTaskGP(X, Y, Yvar))
        if not (q := min(split, case.budget // count - len(data))):
            return from_unit(case, X[model.posterior(X).mean.argmax()].numpy())
        criterion = qLogNoisyExpectedImprovement(model, X)
        batch = optimize_acqf(criterion, cube, q=q, num_restarts=10, raw_samples=512)[0]
        data += [_replicate(case, u, count, rng) for u in batch.numpy()]


def hetgpy(case, seed, seconds=10):
    """hetGPy's expected improvement at horizon 0, which chooses between new and old sites.

    Its manual adds one replication a step, which would take hours here. So each step spends enough
    replications for the budget to last about `seconds`. Longer horizons raise an
    IndexError in hetGPy 1.0.6.
    """
    from hetgpy import hetGP
    from hetgpy.optim import crit_optim

    rng, start = np.random.default_rng(seed), time.process_time() - case.simulator_seconds
    design = _to_unit(case, case.space.sample(2 * case.design, rng))
    data = [_replicate(case, u, case.budget // (8 * case.design), rng) for u in design]

    def rows(data):
        X = np.vstack([np.tile(u, (len(values), 1)) for u, values in data])
        return X, (np.concatenate([values for _, values in data]) - centre) / scale

    def fresh_fit():
        model = hetGP()
        model.mleHetGP(*rows(data), covtype="Matern5_2")
        return model

    means = [values.mean() for _, values in data]
    centre, scale = np.mean(means), np.std(means)
    model, left, steps = fresh_fit(), case.budget - len(rows(data)[1]), 0
    control = {"multi_start": 5, "maxit": 50, "tol_dist": 1e-4, "tol_diff": 1e-4}
    while left:
        u = np.ravel(crit_optim(model, "crit_EI", h=0, control=dict(control), seed=rng)["par"])
        steps += 1
        used = time.process_time() - case.simulator_seconds - start
        steps_left = max(1.0, (seconds - used) / (used / steps)) if steps > 2 else 40
        data.append(_replicate(case, u, max(1, int(left / steps_left)), rng))
        left -= len(data[-1][1])
        if steps % 10 and left:
            model.update(*rows(data[-1:]), maxit=0)
        else:
            model = fresh_fit()
    return from_unit(case, model.X0[model.predict(model.X0)["mean"].argmin()])


def astro_df(case, seed):
    """SimOpt's ASTRO-DF with its default factors."""
    from simopt.solvers.astrodf import ASTRODF

    return _solve(ASTRODF, case, seed)


def dasso(case, seed):
    """SimOpt's DASSO with its default factors."""
    from simopt.solvers.dasso import DASSO

    return _solve(DASSO, case, seed)


def _solve(kind, case, seed):
    # Both use common random numbers by default, and keep them wherever a real simulator has them.
    solver = kind(fixed_factors={"crn_across_solns": False} if case.synthetic else {})
    return case.repair(run_solver(solver, as_simopt(case, seed, kind.__name__ == "DASSO"), seed))


def run_solver(solver, problem, seed):
    """The last recommendation of one macroreplication of a SimOpt solver."""
    from mrg32k3a.mrg32k3a import MRG32k3a

    def streams(first, count):
        return [MRG32k3a(s_ss_sss_index=[seed + 3, first + i, 0]) for i in range(count)]

    solver.attach_rngs(streams(problem.model.n_rngs, 3))
    solver.solution_progenitor_rngs = streams(0, problem.model.n_rngs)
    return np.array(solver.run(problem)["solution"].iloc[-1], dtype=float)


def as_simopt(case, seed, discrete=None):
    """The case as a SimOpt problem. It starts where SimOpt's own does, or else at random."""
    discrete = case.space.integer.all() if discrete is None else discrete
    space, start = case.space, case.space.sample(1, seed)[0]
    if hasattr(case.problem, "original"):
        start = case.problem.original.factors["initial_solution"]
    return as_simopt_problem(
        lambda x, rng: [case.simulate(case.repair(x), rng)],
        start,
        (space.lower, space.upper),
        case.budget,
        partial(from_unit, case),
        maximize=case.problem.maximize,
        discrete=discrete,
    )


def as_simopt_problem(
    simulate, start, box, spend, place, *, maximize=False, discrete=False, limits=0
):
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


STOCK = {
    "BoTorch": stock_botorch,
    "BoTorch, 1/2": partial(stock_botorch, split=2),
    "BoTorch, 1/4": partial(stock_botorch, split=4),
}
PEERS = {
    **STOCK,
    "hetGPy": hetgpy,
    "hetGPy, 60 s": partial(hetgpy, seconds=60),
    "ASTRO-DF": astro_df,
    "DASSO": dasso,
}
