"""Peers that fit one Gaussian process: stock BoTorch, hetGPy and PyBADS."""

import time

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from scipy import special

from benchmarks.measures import fit
from benchmarks.problems.case import streams

USUAL_SEARCH = {"num_restarts": 10, "raw_samples": 512}
LIGHT_SEARCH = {"num_restarts": 2, "raw_samples": 128, "options": {"maxiter": 20}}


def _replicate(case, u, generators):
    """The unit-cube point that was really run, and its losses."""
    x = case.from_unit(u)
    return case.to_unit(x), case.losses(x, generators)


def botorch(case, seed, count, design, q=1, shared=False, search=USUAL_SEARCH, noisy=True):
    """`SingleTaskGP` on the means and variances of `count` replications, in batches of `q`.

    The criterion is qLogNEI, or LogEI unless `noisy`. With `shared`, all points have the same
    streams. It answers the site with the best posterior mean.
    """
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)

    def observe(U):
        return [_replicate(case, u, streams(count, seed) if shared else [rng] * count) for u in U]

    data = observe(case.to_unit(case.space.sample(design, rng)))
    cube = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, case.space.dim)
    while True:
        X, values = (torch.as_tensor(np.array(column)) for column in zip(*data, strict=True))
        Y, Yvar = -values.mean(-1, keepdim=True), values.var(-1, keepdim=True) / count
        model = fit(SingleTaskGP(X, Y, Yvar))
        if not (size := min(q, case.budget // count - len(data))):
            return case.from_unit(X[model.posterior(X).mean.argmax()].numpy())
        if noisy:
            criterion = qLogNoisyExpectedImprovement(model, X)
        else:
            criterion = LogExpectedImprovement(model, Y.max())
        data += observe(optimize_acqf(criterion, cube, size, **search)[0].numpy())


def botorch_by_case(split, case, seed):
    """The case's own replications a step are shared among a batch of `split` points."""
    return botorch(case, seed, case.replications // split, case.design, split)


def botorch_by_sites(sites, case, seed):
    """So many sites on shared streams, of which half are the design, in batches of four."""
    return botorch(
        case, seed, case.budget // sites, sites // 2, 4, not case.independent, LIGHT_SEARCH
    )


def botorch_under_limits(points, case, seed):
    """Constrained qLogNEI on `SingleTaskGP`, which answers its best site that is 95% feasible."""
    torch.manual_seed(seed)
    rng, count, space = np.random.default_rng(seed), case.budget // points, case.space
    box = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, space.dim)

    def observe(x):
        values = np.array([case.numbers(x, rng) for _ in range(count)])
        return (
            (x - space.lower) / (space.upper - space.lower),
            values.mean(0),
            values.var(0, ddof=1),
        )

    starts = [] if case.x0 is None else [case.x0]
    data = [observe(x) for x in [*starts, *space.sample(points // 3, rng)]]
    while True:
        X, Y, noise = (torch.as_tensor(np.array(column)) for column in zip(*data, strict=True))
        # A site whose outputs all tie is not exact, if those at other sites differ.
        least = noise.amax(0).minimum(noise.where(noise > 0, torch.inf).amin(0)) + 1e-9 * Y.var(0)
        model = fit(SingleTaskGP(X, Y, noise.maximum(least) / count))
        if len(data) >= points:
            break
        limits = [lambda Z, j=j: Z[..., j] for j in range(1, Y.shape[-1])]
        criterion = qLogNoisyExpectedImprovement(
            model,
            X,
            SobolQMCNormalSampler(torch.Size([64])),
            GenericMCObjective(lambda Z, X=None: -Z[..., 0]),
            constraints=limits,
        )
        options = {"maxiter": 40}
        u = optimize_acqf(criterion, box, 1, 4, 256, options, retry_on_optimization_warning=False)
        data.append(observe(case.from_unit(u[0][0].numpy())))
    posterior = model.posterior(X)
    mean, sd = posterior.mean.detach().numpy(), posterior.variance.sqrt().detach().numpy()
    chance = special.ndtr(-mean[:, 1:] / sd[:, 1:]).prod(-1)
    return case.from_unit(
        X[np.where(chance >= min(0.95, chance.max()), mean[:, 0], np.inf).argmin()].numpy()
    )


def hetgpy(case, seed, seconds=10):
    """hetGPy's expected improvement at horizon 0, which chooses between new and old sites.

    Its manual adds one replication a step, which would take hours here. So each step spends enough
    replications for the budget to last about `seconds`. Longer horizons raise an
    IndexError in hetGPy 1.0.6.
    """
    from hetgpy import hetGP
    from hetgpy.optim import crit_optim

    rng, start = np.random.default_rng(seed), time.process_time() - case.simulator_seconds
    design = case.to_unit(case.space.sample(2 * case.design, rng))
    data = [_replicate(case, u, [rng] * (case.budget // (8 * case.design))) for u in design]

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
        data.append(_replicate(case, u, [rng] * max(1, int(left / steps_left))))
        left -= len(data[-1][1])
        if steps % 10 and left:
            model.update(*rows(data[-1:]), maxit=0)
        else:
            model = fresh_fit()
    return case.from_unit(model.X0[model.predict(model.X0)["mean"].argmin()])


def pybads(size, shared, case, seed):
    """PyBADS from the box's centre: for noisy objectives, or for exact ones on `shared` streams."""
    from pybads import BADS

    if shared and case.independent:
        return None
    d, (objective, calls) = case.space.dim, case.averaged(size, seed, shared)
    options = {
        "uncertainty_handling": not shared,
        "max_fun_evals": calls,
        "noise_final_samples": 0,
        "random_seed": seed,
        "display": "off",
    }
    limits = (np.full(d, limit) for limit in (0.5, 0.0, 1.0, 0.05, 0.95))
    return case.from_unit(BADS(objective, *limits, options=options).optimize()["x"])
