"""What people use today, by the kind of problem. Stored runs rely on these names and settings.

A peer takes a case and a seed, and returns its answer, or None where it does not apply. Its setting
follows a comma in its name. It imports its package only when it runs.
"""

from functools import partial

from benchmarks.peers import direct, fronts, simopt, spaces, surrogates

SIMULATORS = {
    "ASTRO-DF": partial(simopt.solve, "ASTRODF"),
    "STRONG": partial(simopt.solve, "STRONG"),
    "Nelder-Mead": partial(simopt.solve, "NELDMD"),
    "Random search": partial(simopt.solve, "RNDSRCH"),
    "DASSO": partial(simopt.solve, "DASSO"),
    **{f"CMA-ES, {n}": partial(direct.cma_es, n) for n in (25, 80)},
    "PyBADS": surrogates.pybads,
}
STOCK = {
    "BoTorch": partial(surrogates.botorch_by_case, 1),
    **{f"BoTorch, 1/{n}": partial(surrogates.botorch_by_case, n) for n in (2, 4)},
    "hetGPy": surrogates.hetgpy,
    "hetGPy, 60 s": partial(surrogates.hetgpy, seconds=60),
}
LOOPS = {f"BoTorch, {n} sites": partial(surrogates.botorch_by_sites, n) for n in (40, 80)}
BASINS = {
    **{f"CMA-ES, {n}": partial(direct.ipop, n) for n in (1, 4, 10)},
    **{f"TPE, {n}": partial(direct.tpe, n) for n in (150, 450)},
}
LIMITS = {
    "FCSA": partial(simopt.under_limits, "FCSA", {}),
    "FCSA, strict": partial(simopt.under_limits, "FCSA", {"tolerance": 0.0, "step_mult": 0.03}),
    "Random search, 10": partial(simopt.under_limits, "RNDSRCH", {}),
    "Random search, 50": partial(simopt.under_limits, "RNDSRCH", {"sample_size": 50}),
    **{f"BoTorch, {n}": partial(surrogates.botorch_under_limits, n) for n in (25, 50)},
}
FRONTS = {
    **{f"qLogNEHVI, {n}": partial(fronts.nehvi, n) for n in (50, 100)},
    **{f"NSGA-II, {n}": partial(fronts.nsga, n) for n in (3, 10)},
    **{f"sums, {n or 'default'}": partial(fronts.sums, n) for n in (None, 4)},
    **{f"R-PERLE, {n}": partial(fronts.perle, n) for n in (2, 8)},
}
SPACES = {
    **{f"TPE, {n}": partial(spaces.optuna, "TPE", n) for n in (1, 3, 10)},
    **{f"GP, {n}": partial(spaces.optuna, "GP", n) for n in (5, 10)},
    **{f"Ax, {n}": partial(spaces.ax, n) for n in (10, 20)},
}
