"""Peers for several objectives. Each returns up to `SIZE` points."""

import numpy as np
import torch

from benchmarks.measures import fit
from benchmarks.problems.case import streams
from botorch_ext import minimize

SIZE = 20


def _best_subset(case, X, F):
    """Greedily, the points whose estimates `F` have the most hypervolume."""
    import moocore

    rows, chosen = np.flatnonzero(moocore.is_nondominated(F)).tolist(), []
    while rows and len(chosen) < SIZE:
        volumes = [moocore.hypervolume(F[[*chosen, i]], ref=case.reference) for i in rows]
        chosen.append(rows.pop(int(np.argmax(volumes))))
    return np.array(X)[chosen]


def _on_streams(case, x, seed, count):
    """Replications on the same streams at every point."""
    return np.array([case.outputs(x, rng) for rng in streams(count, seed)])


def nehvi(sites, case, seed):
    """qLogNEHVI in batches of five, which answers with the best sites by its posterior means."""
    from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler

    torch.manual_seed(seed)
    space, count, m = case.space, case.budget // sites, len(case.names)
    bounds = torch.tensor(np.array([space.lower, space.upper]), dtype=torch.float64)
    X, rows = space.sample(max(sites // 4 // 5 * 5, 15), rng=seed), []
    while True:
        rows += [_on_streams(case, x, seed, count) for x in X[len(rows) :]]
        Y, variance = -np.mean(rows, axis=1), np.var(rows, axis=1, ddof=1) / count
        variance = (variance + variance.mean(0)) / 2 + 1e-6 * Y.var(0)
        train = [torch.tensor(own, dtype=torch.float64) for own in (X, Y, variance)]
        model = fit(SingleTaskGP(*train, input_transform=Normalize(space.dim, bounds=bounds)))
        if len(X) >= sites:
            return _best_subset(case, X, -model.posterior(train[0]).mean.detach().numpy())
        criterion = qLogNoisyExpectedHypervolumeImprovement(
            model,
            (-case.reference).tolist(),
            train[0],
            SobolQMCNormalSampler(torch.Size([32])),
            prune_baseline=True,
            alpha=1e-3 * (m > 3),
        )
        found = optimize_acqf(criterion, bounds, 5, 4, 128, {"maxiter": 30}, sequential=True)[0]
        X = np.vstack([X, np.where(space.integer, found.round(), found)])


def nsga(count, case, seed):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.operators.repair.rounding import RoundingRepair
    from pymoo.problems.static import StaticProblem

    space, left = case.space, case.budget // count
    problem = Problem(n_var=space.dim, n_obj=len(case.names), xl=space.lower, xu=space.upper)
    repair = {"repair": RoundingRepair()} if space.integer.all() else {}
    search = NSGA2(pop_size=2 * SIZE if left > 400 else SIZE, **repair).setup(problem, seed=seed)
    while left > 0 and (batch := search.ask()) is not None:
        batch = batch[:left]
        F = np.array([_on_streams(case, x, seed, count).mean(0) for x in batch.get("X")])
        search.evaluator.eval(StaticProblem(problem, F=F), batch)
        search.tell(batch)
        left -= len(batch)
    return _best_subset(case, *search.pop.get("X", "F"))


def sums(replications, case, seed):
    """Ten runs of `minimize`, on sums of the objectives over the true front's ranges."""
    m, means = len(case.names), case.mean(case.space.sample(2000, rng=0).astype(float))
    scale, weights = case.reference - means.min(0), np.linspace([0.02, 0.98], [0.98, 0.02], 10)
    if m > 2:
        weights = np.vstack([np.eye(m) + 0.02, np.random.default_rng(0).dirichlet([1] * m, 10 - m)])
    options = {"replications": replications} if replications else {}

    def best(i):
        def simulate(x, rng):
            return float(weights[i] / scale @ case.outputs(x, rng))

        own = {"seed": 10 * seed + i, "options": options, "scope": "local"}
        return minimize(simulate, case.space, case.budget // 10, **own).x

    return [*map(best, range(10))]


def perle(first, case, seed):
    """R-PERLE's last answer within the budget, from this `first` sample size."""
    from pymoso.chnutils import get_solv_prnstreams, isp_run
    from pymoso.solvers.rperle import RPERLE

    if case.oracle is None:
        return None
    generators, own = get_solv_prnstreams((seed + 1,) * 6, True)
    oracle, x0 = (
        case.oracle(generators),
        tuple(case.space.sample(1, rng=seed)[0].astype(int).tolist()),
    )
    oracle.set_crnflag(True)
    with oracle.set_simpar(1):
        found = isp_run(RPERLE, case.budget, oracle, solvprn=own, x0=x0, mconst=first)
    last = max(1, *(i for i, calls in found["simcalls"].items() if calls <= case.budget))
    X = np.array([*found["itersoln"][last]])
    return _best_subset(case, X, np.array([_on_streams(case, x, seed, 30).mean(0) for x in X]))
