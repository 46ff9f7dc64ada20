"""Optuna and Ax on named variables, which may have categories, log scales or a fixed sum."""

import logging

import numpy as np
import torch
from scipy import stats

import botorch_ext as be
from benchmarks.peers.direct import optuna_study
from benchmarks.problems.spaces import BUDGET


def optuna(sampler, replications, case, seed):
    rng, points, study = np.random.default_rng(seed), [], optuna_study(sampler, seed)

    def objective(trial):
        points.append(_suggest(trial, case))
        return np.mean([case.simulate(points[-1], rng) for _ in range(replications)])

    study.optimize(objective, n_trials=BUDGET // replications)
    return points[study.best_trial.number]


def _suggest(trial, case):
    """Optuna has no equalities. Its FAQ maps a cube to shares, here rounded if need be."""
    if case.total:
        weights = -np.log([trial.suggest_float(name, 1e-9, 1 - 1e-9) for name in case.variables])
        shares = case.total * weights / weights.sum()
        if isinstance(case.variables["x0"], be.Integer):
            shares = np.diff(np.cumsum(shares).round(), prepend=0).astype(int)
        return dict(zip(case.variables, shares.tolist(), strict=True))
    x = {}
    for name, one in case.variables.items():
        if isinstance(one, be.Categorical):
            x[name] = trial.suggest_categorical(name, one.choices)
        else:
            draw = trial.suggest_int if isinstance(one, be.Integer) else trial.suggest_float
            x[name] = draw(name, one.low, one.high, log=one.log)
    return x


def ax(replications, case, seed):
    """Ax's default client, told standard errors. A fixed sum sets the last variable."""
    from ax.api.client import Client
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    logging.disable(logging.WARNING)
    torch.manual_seed(seed)
    rng, client = np.random.default_rng(seed), Client(random_seed=seed)
    free = [*case.variables][: -1 if case.total else None]

    def parameter(name):
        one = case.variables[name]
        if isinstance(one, be.Categorical):
            return ChoiceParameterConfig(name, [*one.choices], "str", is_ordered=False)
        kind, scaling = (
            "int" if isinstance(one, be.Integer) else "float",
            "log" if one.log else None,
        )
        return RangeParameterConfig(name, (one.low, one.high), kind, scaling=scaling)

    def point(given):
        x = {name: given[name] for name in free}
        return x | {"x5": max(case.total - sum(x.values()), 0)} if case.total else x

    limits = [f"{' + '.join(free)} <= {case.total}"] if case.total else None
    client.configure_experiment([*map(parameter, free)], parameter_constraints=limits)
    client.configure_optimization(objective="-cost")
    for _ in range(BUDGET // replications):
        ((index, given),) = client.get_next_trials(1).items()
        values = [case.simulate(point(given), rng) for _ in range(replications)]
        client.complete_trial(index, {"cost": (np.mean(values), stats.sem(values))})
    return point(client.get_best_parameterization()[0])
