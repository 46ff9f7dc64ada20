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
    "PyBADS": partial(surrogates.pybads, 10, False),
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
# The sizes of `Case.averaged`, on fresh streams and on shared ones.
_AVERAGES = {f"{n} {kind}": (n, kind == "shared") for n in (4, 10) for kind in ("fresh", "shared")}
HEADLINE = {
    **{f"ASTRO-DF, {n}": partial(simopt.solve, "ASTRODF", lambda_min=n) for n in (5, 15)},
    **{f"STRONG, {n}": partial(simopt.solve, "STRONG", n_r=n) for n in (3, 10)},
    **{f"Nelder-Mead, {n}": partial(simopt.solve, "NELDMD", r=n) for n in (5, 30)},
    **{f"Random search, {n}": partial(simopt.solve, "RNDSRCH", sample_size=n) for n in (3, 10)},
    **{f"CMA-ES, {n}": partial(direct.cma_es, n) for n in (25, 80)},
    **{f"TPE, {n}": partial(direct.tpe, n, shared=True) for n in (60, 200)},
    "Nevergrad, NGOpt 40 fresh": partial(direct.nevergrad, "NGOpt", 40, False),
    "Nevergrad, NGOpt 10 fresh": partial(direct.nevergrad, "NGOpt", 10, False),
    "Nevergrad, NGOpt 10 shared": partial(direct.nevergrad, "NGOpt", 10, True),
    "Nevergrad, TBPSA single": partial(direct.nevergrad, "TBPSA", 1000, False),
    **{f"Py-BOBYQA, {name}": partial(direct.bobyqa, *own) for name, own in _AVERAGES.items()},
    **{f"PyBADS, {name}": partial(surrogates.pybads, *own) for name, own in _AVERAGES.items()},
    **LOOPS,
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
