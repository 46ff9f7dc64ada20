"""Peers that search with no Gaussian process: CMA-ES, Optuna's TPE, Nevergrad and Py-BOBYQA."""

import numpy as np

from benchmarks.problems.case import streams


def _best_of(case, U, replications, rng, shared=False):
    """Successive halving of unit-cube points, which keeps an answer from being the luckiest."""
    X, sums = np.array([*map(case.from_unit, U)]), np.zeros(len(U))
    each = replications // max(1, int(np.ceil(np.log2(len(X)))))
    while len(X) > 1:
        count, key = each // len(X), rng.integers(2**62) if shared else None
        sums += [case.losses(x, streams(count, key) if shared else [rng] * count).sum() for x in X]
        kept = np.argsort(sums)[: (len(X) + 1) // 2]
        X, sums = X[kept], sums[kept]
    return X[0]


def cma_strategy(start, seed, **options):
    """CMA-ES in the unit cube, with steps of a quarter at first."""
    import cma

    return cma.CMAEvolutionStrategy(
        start, 0.25, {"bounds": [0, 1], "seed": seed, "verbose": -9, **options}
    )


def cma_es(generations, case, seed):
    """CMA-ES from the box's centre. Each generation shares fresh streams. It answers its mean."""
    d = case.space.dim
    search = cma_strategy([0.5] * max(2, d), seed + 1)  # a lone variable needs an idle partner
    count = max(1, case.budget // (generations * search.popsize))
    for generation in range(case.budget // (count * search.popsize)):
        points = search.ask()
        X = [case.from_unit(u[:d]) for u in points]
        search.tell(points, [case.losses(x, streams(count, seed, generation)).mean() for x in X])
    return case.from_unit(search.result.xfavorite[:d])


def ipop(population, case, seed):
    """CMA-ES with restarts that double the population (Auger and Hansen, 2005).

    Noise defeats its own stopping rules, so a run also ends when its mean has stopped improving.
    """
    rng, left, ends, d = np.random.default_rng(seed), int(0.9 * case.budget), [], case.space.dim
    size = int(population * (4 + 3 * np.log(d)))
    while left >= 10 * size or not ends:
        own_seed, levels = rng.integers(1, 2**31), []
        search = cma_strategy(rng.uniform(0.2, 0.8, d), own_seed, popsize=size)
        while left >= size and (len(levels) < 20 or np.mean(levels[-8:]) < np.mean(levels[-16:-8])):
            U = search.ask()
            search.tell(U, values := [case.losses(case.from_unit(u), [rng])[0] for u in U])
            left, levels = left - size, [*levels, np.median(values)]
        ends.append(search.result.xfavorite)
        size *= 2
    return _best_of(case, ends, left + case.budget // 10, rng)


def optuna_study(sampler, seed):
    """One of Optuna's samplers, by name. TPE is the multivariate one."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    settings = {"multivariate": True} if sampler == "TPE" else {}
    made = getattr(optuna.samplers, f"{sampler}Sampler")(seed=seed, **settings)
    return optuna.create_study(sampler=made)


def tpe(trials, case, seed, shared=False):
    """Optuna's TPE. The last tenth of the budget chooses among its best eight trials."""
    rng, count = np.random.default_rng(seed), int(0.9 * case.budget) // trials
    study, shared = optuna_study("TPE", seed), shared and not case.independent

    def objective(trial):
        u = [trial.suggest_float(f"x{j}", 0, 1) for j in range(case.space.dim)]
        generators = streams(count, seed) if shared else [rng] * count
        return case.losses(case.from_unit(u), generators).mean()

    study.optimize(objective, trials)
    leaders = [[*one.params.values()] for one in sorted(study.trials, key=lambda t: t.value)[:8]]
    return _best_of(case, leaders, case.budget - trials * count, rng, shared)


def nevergrad(name, size, shared, case, seed):
    """One of Nevergrad's optimisers, told whether there is noise. NGOpt chooses by that."""
    import nevergrad as ng

    if shared and case.independent:
        return None
    objective, calls = case.averaged(size, seed, shared)
    cube = ng.p.Array(init=np.full(case.space.dim, 0.5), lower=0, upper=1)
    cube.function.deterministic, cube.random_state = shared, np.random.RandomState(seed)
    return case.from_unit(ng.optimizers.registry[name](cube, calls).minimize(objective).value)


def bobyqa(size, shared, case, seed):
    """Py-BOBYQA from the box's centre, with its restarts: for noise, or for a global minimum."""
    import pybobyqa

    if shared and case.independent:
        return None
    d, (objective, calls) = case.space.dim, case.averaged(size, seed, shared)
    np.random.seed(seed)  # noqa: NPY002  It takes no generator.
    found = pybobyqa.solve(
        objective,
        np.full(d, 0.5),
        bounds=(np.zeros(d), np.ones(d)),
        npt=2 * d + 1 if d > 6 else None,  # under noise its default is a whole quadratic's
        rhobeg=0.25,
        maxfun=calls,
        objfun_has_noise=not shared,
        seek_global_minimum=shared,
        do_logging=False,
    )
    return case.from_unit(found.x)
