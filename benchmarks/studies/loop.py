"""The hand-written loop of the public parts, beside `minimize` and a stock BoTorch loop.

`regret` compares their answers. `speed` times the model's fit and the criterion.
"""

from functools import partial

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf

from benchmarks import peers, tables
from benchmarks.measures import fit, score, search, timed
from benchmarks.problems import rough
from benchmarks.problems.case import Case
from benchmarks.runner import Study, complete
from botorch_ext.acquisition import RegionKnowledgeGradient
from botorch_ext.allocation import region_replications
from botorch_ext.models import TrustRegionGP
from botorch_ext.trust_region import TrustRegion

BUDGET = 800
SMOOTH = {"bowl": partial(rough.bowl, 6), "newsvendors": rough.newsvendors, "ridge": rough.ridge}
ROUGH = {"queues": rough.queues, "rosenbrock": rough.rosenbrock, "magnitudes": rough.magnitudes}


def bounds_of(problem):
    return torch.tensor(np.array([problem.space.lower, problem.space.upper]))


def replicate(problem, X, streams, seed):
    """The rows of inputs, outputs and streams for running each stream at each point of `X`."""
    X, streams = X.repeat_interleave(len(streams), 0), streams.repeat(len(X))
    rngs = (np.random.default_rng([seed, stream]) for stream in streams.tolist())
    Y = [[problem.simulate(x, rng)] for x, rng in zip(X.numpy(), rngs, strict=True)]
    return X, X.new_tensor(Y), streams[:, None]


def by_parts(case, seed, uses_criterion=True):
    torch.manual_seed(seed)
    problem = case.problem
    region = TrustRegion(bounds_of(problem))
    X, Y, streams = replicate(problem, region.sample(40), torch.arange(2), seed)
    while True:
        model = fit(TrustRegionGP(X, Y, region=region, train_stream=streams))
        region = region.update(model, maximize=False)
        if not (n := min(region_replications(model, region, len(X)), (BUDGET - len(X)) // 8)):
            return region.center.numpy()
        new = region.sample(8)
        if uses_criterion:
            criterion = RegionKnowledgeGradient(model, region, maximize=False)
            light = {"sequential": True, "retry_on_optimization_warning": False}
            new, _ = optimize_acqf(criterion, region.bounds, 8, 2, 64, {"maxiter": 5}, **light)
        rows = replicate(problem, new, streams.max() + 1 + torch.arange(n), seed)
        X, Y, streams = map(torch.cat, zip((X, Y, streams), rows, strict=True))


METHODS = {
    "minimize": search,
    "parts": by_parts,
    "parts, with draws": partial(by_parts, uses_criterion=False),
    **peers.LOOPS,
}


def run(name, method, seed):
    if method in peers.LOOPS and name not in ROUGH:
        return None
    return score(Case((SMOOTH | ROUGH)[name](), BUDGET), METHODS[method], seed)


def regret(arguments):
    runs = complete(arguments, run)
    tables.header("Mean regret (runs × CPU s)", *METHODS)
    for name in arguments.problems:
        cells = (
            f"{own.mean('regret'):.3g} ({len(own)} × {own.mean('seconds'):.0f})" * bool(own)
            for own in (runs.of(name, method) for method in METHODS)
        )
        tables.row(name, *cells)
    means = [[runs.of(name, m).mean("regret") for name in arguments.problems] for m in METHODS]
    whole, parts, draws, *stock = np.array(means)
    print("\nOver `minimize`, with the criterion:", tables.geometric_mean(parts / whole))
    print("With draws:", tables.geometric_mean(draws / whole))
    print(
        "Over the stock loop at its better count:", tables.geometric_mean(parts / np.min(stock, 0))
    )


def speed(arguments):
    """The least of five timings. The criteria are evaluated with gradients at four candidates."""

    def least(function, *args):
        return min(timed(function, *args)[0] for _ in range(5))

    def evaluate(criterion, X):
        for _ in range(5):
            criterion(X).sum().backward()

    tables.header(
        "Variables", "Sites", "Fit, ms", "`SingleTaskGP`", "Ratio", "Criterion, ms", "qLogNEI"
    )
    for d, sites in ((2, 50), (6, 100), (6, 200), (20, 200)):
        torch.manual_seed(0)
        problem = rough.bowl(d)
        whole = TrustRegion(bounds_of(problem))
        X, Y, streams = replicate(problem, whole.sample(sites), torch.arange(4), 0)
        means = (X[::4], Y.view(-1, 4).mean(-1, True))
        region = whole.update(fit(TrustRegionGP(X, Y, region=whole)), maximize=False)
        builders = (
            partial(TrustRegionGP, X, Y, None, region, streams),
            partial(SingleTaskGP, *means),
        )
        fits = [1000 * least(lambda build: fit(build()), build) for build in builders]
        ours, theirs = (fit(build()) for build in builders)
        criteria = (
            RegionKnowledgeGradient(ours, region),
            qLogNoisyExpectedImprovement(theirs, means[0]),
        )
        points = region.sample(4)[:, None].requires_grad_()
        calls = [200 * least(evaluate, criterion, points) for criterion in criteria]
        tables.row(d, sites, *fits, fits[1] / fits[0], *calls)


STUDY = Study(
    [regret, speed],
    seeds=10,
    first_seed=8000,
    problems={"smooth": SMOOTH, "rough": ROUGH},
    methods=METHODS,
    ours=METHODS,
)
