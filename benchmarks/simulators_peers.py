"""The peers of `simulators.py`. Each returns its answer, or None where it does not apply."""

import math
from functools import partial

import numpy as np
from compare_peers import as_simopt, from_unit, run_solver


def _simopt(solver, case, seed):
    """One of SimOpt's solvers with its default factors, common random numbers included.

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
        factors = {"decomposition": [(i,) for i in range(len(integer))]} if apart else {}
        problem = as_simopt(case, seed)
        return case.repair(
            run_solver(solver_directory[solver](fixed_factors=factors), problem, seed)
        )
    return run_solver(solver_directory[solver](), original, seed)


def _mean(case, u, streams):
    """The mean output at the unit-cube point `u`, signed for a minimum."""
    x = from_unit(case, np.asarray(u))
    values = [case.simulate(x, np.random.default_rng(stream)) for stream in streams]
    return float(np.mean(values)) * (-1 if case.problem.maximize else 1)


def _cma_es(generations, case, seed):
    """CMA-ES from the box's centre. Each generation shares fresh streams. It answers its mean."""
    import cma

    d = case.space.dim
    size = max(2, d)  # it needs two variables, so a lone one gets an idle partner
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy([0.5] * size, 0.25, options)
    count = max(1, case.budget // (generations * search.popsize))
    for generation in range(case.budget // (count * search.popsize)):
        points, streams = search.ask(), [[seed, generation, i] for i in range(count)]
        search.tell(points, [_mean(case, u[:d], streams) for u in points])
    return from_unit(case, np.array(search.result.xfavorite[:d]))


def _pybads(case, seed):
    """PyBADS for noisy objectives from the box's centre, on 100 + 10 d means of replications."""
    from pybads import BADS

    d = case.space.dim
    count = math.ceil(case.budget / (100 + 10 * d))
    calls = iter(range(10**9))

    def objective(u):
        call = next(calls)
        return _mean(case, np.ravel(u), [[seed, call, i] for i in range(count)])

    options = {
        "uncertainty_handling": True,
        "max_fun_evals": case.budget // count,
        "noise_final_samples": 0,
        "random_seed": seed,
        "display": "off",
    }
    limits = (np.full(d, limit) for limit in (0.5, 0.0, 1.0, 0.05, 0.95))
    return from_unit(case, np.ravel(BADS(objective, *limits, options=options).optimize()["x"]))


PEERS = {
    "ASTRO-DF": partial(_simopt, "ASTRODF"),
    "STRONG": partial(_simopt, "STRONG"),
    "Nelder-Mead": partial(_simopt, "NELDMD"),
    "Random search": partial(_simopt, "RNDSRCH"),
    "DASSO": partial(_simopt, "DASSO"),
    "CMA-ES, 25": partial(_cma_es, 25),
    "CMA-ES, 80": partial(_cma_es, 80),
    "PyBADS": _pybads,
}
