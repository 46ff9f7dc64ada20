"""The hand-written loop of the public parts, beside `minimize` and a stock BoTorch loop.

`regret` compares their answers, and resumes. `speed` times the model's fit and the criterion.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import common
import numpy as np
import rough
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from scipy import stats

from botorch_ext import minimize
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


def by_parts(problem, seed, uses_criterion=True):
    region = TrustRegion(bounds_of(problem))
    X, Y, streams = replicate(problem, region.sample(40), torch.arange(2), seed)
    while True:
        model = common.fit(TrustRegionGP(X, Y, region=region, train_stream=streams))
        region = region.update(model, maximize=False)
        if not (n := min(region_replications(model, region, len(X)), (BUDGET - len(X)) // 8)):
            return region.center.numpy()
        new = region.sample(8)
        if uses_criterion:
            criterion = RegionKnowledgeGradient(model, region, maximize=False)
            search = {"sequential": True, "retry_on_optimization_warning": False}
            new, _ = optimize_acqf(criterion, region.bounds, 8, 2, 64, {"maxiter": 5}, **search)
        rows = replicate(problem, new, streams.max() + 1 + torch.arange(n), seed)
        X, Y, streams = map(torch.cat, zip((X, Y, streams), rows, strict=True))


def stock(count, problem, seed):
    """qLogNEI in batches of four, on the means of `count` replications and their variances."""
    bounds, sites = bounds_of(problem), BUDGET // count
    X = new = TrustRegion(bounds).sample(sites // 2)
    Y = X.new_empty(0, count)
    while True:
        streams = count * len(X) + torch.arange(count)
        Y = torch.cat([Y, -replicate(problem, new, streams, seed)[1].view(-1, count)])
        unit = Normalize(len(bounds.T), bounds=bounds)
        model = SingleTaskGP(
            X, Y.mean(-1, True), Y.var(-1, keepdim=True) / count, input_transform=unit
        )
        common.fit(model)
        if len(X) + 4 > sites:
            return X[model.posterior(X).mean.argmax()].numpy()
        criterion = qLogNoisyExpectedImprovement(model, X)
        new, _ = optimize_acqf(
            criterion, bounds, 4, 2, 128, {"maxiter": 20}, retry_on_optimization_warning=False
        )
        X = torch.cat([X, new])


METHODS = {
    "minimize": lambda problem, seed: (
        minimize(problem.simulate, problem.space, BUDGET, seed=seed).x
    ),
    "parts": by_parts,
    "parts, with draws": partial(by_parts, uses_criterion=False),
    "stock, 10": partial(stock, 10),
    "stock, 20": partial(stock, 20),
}


def run(name, method, seed):
    if method.startswith("stock") and name not in ROUGH:
        return None
    problem = (SMOOTH | ROUGH)[name]()
    torch.manual_seed(seed)
    with warnings.catch_warnings(action="ignore"):
        seconds, x = common.timed(METHODS[method], problem, seed)
    return {
        "problem": name,
        "method": method,
        "seed": seed,
        "regret": problem.regret(x),
        "seconds": seconds,
    }


def regret(arguments):
    runs = common.complete_runs(arguments, arguments.problems, run)
    common.header("Problem", *METHODS)
    means = {}
    for name in arguments.problems:
        found = [[r for r in runs if (r["problem"], r["method"]) == (name, m)] for m in METHODS]
        means[name] = [np.mean([r["regret"] for r in own]) if own else np.nan for own in found]
        seconds = (np.mean([r["seconds"] for r in own] or 0) for own in found)
        cells = (
            f"{mean:.3g} ({len(own)} × {s:.0f} s)" * bool(own)
            for mean, own, s in zip(means[name], found, seconds, strict=True)
        )
        common.row(name, *cells)
    over_minimize = stats.gmean([own[1:3] / own[0] for own in map(np.array, means.values())])
    print(
        "\nOver `minimize`: {:.2f} with the criterion, and {:.2f} with draws".format(*over_minimize)
    )
    over_stock = [own[1] / min(own[3:]) for name, own in means.items() if name in ROUGH]
    print(f"Over the stock loop at its better count: {stats.gmean(over_stock):.3f}")


def speed(arguments):
    """The least of five timings. The criteria are evaluated with gradients at four candidates."""

    def least(function, *args):
        return min(common.timed(function, *args)[0] for _ in range(5))

    def evaluate(criterion, X):
        for _ in range(5):
            criterion(X).sum().backward()

    common.header(
        "Variables", "Sites", "Fit, ms", "`SingleTaskGP`", "Ratio", "Criterion, ms", "qLogNEI"
    )
    for d, sites in ((2, 50), (6, 100), (6, 200), (20, 200)):
        torch.manual_seed(0)
        problem = rough.bowl(d)
        whole = TrustRegion(bounds_of(problem))
        X, Y, streams = replicate(problem, whole.sample(sites), torch.arange(4), 0)
        means = (X[::4], Y.view(-1, 4).mean(-1, True))
        region = whole.update(common.fit(TrustRegionGP(X, Y, region=whole)), maximize=False)
        builders = (
            partial(TrustRegionGP, X, Y, None, region, streams),
            partial(SingleTaskGP, *means),
        )
        fits = [1000 * least(lambda build: common.fit(build()), build) for build in builders]
        ours, theirs = (common.fit(build()) for build in builders)
        criteria = (
            RegionKnowledgeGradient(ours, region),
            qLogNoisyExpectedImprovement(theirs, means[0]),
        )
        points = region.sample(4)[:, None].requires_grad_()
        calls = [200 * least(evaluate, criterion, points) for criterion in criteria]
        common.row(d, sites, *fits, fits[1] / fits[0], *calls)


def main():
    parts = {"regret": regret, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--problems", nargs="*", choices=SMOOTH | ROUGH, default=[*SMOOTH, *ROUGH])
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=[*METHODS])
    parser.add_argument("--first-seed", type=int, default=8000)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--results", type=Path, default=Path(__file__).parent / "results/loop.jsonl"
    )
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments)


if __name__ == "__main__":
    main()
