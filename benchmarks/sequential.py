"""The experiments of Mehdad and Kleijnen, Picheny et al. and Tongarlak et al., and two timings.

python benchmarks/sequential.py [--quick] [--seeds N] [section ...]
"""

import argparse
import itertools
import warnings
from functools import partial

import common
import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from common import header, mean_and_error, row, timed
from scipy import stats

from botorch_ext import fit_to_precision, minimize
from botorch_ext.models import StochasticKrigingGP
from botorch_ext.models.intrinsic import IntrinsicKrigingGP
from botorch_ext.problems import mehdad, picheny
from botorch_ext.problems.tongarlak import relative_error_curve

# The design's sites, all sites, and the replications of an iteration.
MEHDAD = {
    "gramacy_lee": (3, 11, 40),
    "camel_back": (21, 61, 130),
    "hartmann3": (30, 65, 130),
    "ackley5": (51, 111, 310),
}
# Mean log gaps of AKG, AEI, MQ50 and random search: the sums of table 6's main effects.
PICHENY = {
    "branin": (-1.78, -1.76, -1.51, -1.40),
    "goldstein_price": (-1.13, -1.24, -0.42, -0.28),
    "hartman4": (-1.50, -1.40, -0.48, -0.30),
}
# Tables 2 and 4, low variance: the largest relative error in % and the replications of each.
TONGARLAK = {
    ("monotone", "constant"): ((4.12, 59), (3.30, 199)),
    ("monotone", "proportional"): ((4.58, 32), (3.67, 54)),
    ("monotone", "inverse"): ((4.65, 118), (3.94, 536)),
    ("concave", "constant"): ((7.10, 187), (4.77, 563)),
    ("concave", "proportional"): ((6.51, 65), (5.65, 104)),
    ("concave", "inverse"): ((5.97, 593), (4.18, 2297)),
    ("convex", "constant"): ((4.91, 64), (5.39, 99)),
    ("convex", "proportional"): ((6.16, 51), (5.58, 67)),
    ("convex", "inverse"): ((6.49, 74), (4.38, 143)),
    ("cubic", "constant"): ((7.77, 104), (6.15, 226)),
    ("cubic", "proportional"): ((8.15, 85), (7.83, 118)),
    ("cubic", "inverse"): ((7.58, 180), (3.90, 851)),
}


def ego_run(name, model, seed):
    """The regret at the end, and averaged over the steps after the design."""
    problem, (design, sites, _) = getattr(mehdad, name)(noise=0), MEHDAD[name]
    options = {"model": model, "design_size": design, "tolerance": 0, "polish": False}
    options |= {"kernel": "gaussian"} if model == "ordinary" else {}
    result = minimize(problem.simulate, problem.space, sites + 1, "ego", seed, options)
    regret = np.minimum.accumulate(result.observations.mean)[design:] - problem.optimal_value
    return regret[-1], regret.mean()


def two_stage_run(name, method, own, seed):
    """The lowest sample mean after each iteration, and the regret of two picks at the end."""
    problem, (design, sites, B) = getattr(mehdad, name)(), MEHDAD[name]
    options = {"design_size": design, "replications": B, "min_replications": 10, "polish": False}
    lowest = []

    def record(result):
        if result.replications % B == 0:
            lowest.append(result.observations.mean.min())

    result = minimize(
        problem.simulate, problem.space, sites * B, method, seed, options | own, callback=record
    )
    data = result.observations
    return lowest, problem.regret(data.X[data.mean.argmin()]), problem.regret(result.x)


def picheny_run(name, criterion, seed):
    problem = getattr(picheny, name)(noise=0.2)
    method, options = "noisy-ego", {"criterion": criterion, "noise_variance": 0.04}
    options |= {"beta": 0.5} if criterion == "mq" else {}
    if criterion == "random":
        method, options = "random", {}
    result = minimize(
        problem.simulate, problem.space, 40 * problem.space.dim, method, seed, options
    )
    return np.log10(problem.regret(result.x))


def precision_run(shape, form, method, seed, kernel="matern52"):
    """The largest true relative error in %, the replications, and whether it stopped by (10)."""
    problem, grid = relative_error_curve(shape, 0.1, form), np.linspace(1, 2, 1001)[:, None]
    options = {"candidates": 4, "step": 1 if method == "fixed" else 6, "kernel": kernel}
    result = fit_to_precision(
        problem.simulate, problem.space, seed=seed, budget=6000, method=method, options=options
    )
    mean = result.model.posterior(torch.tensor(grid)).mean[:, 0].numpy()
    return 100 * np.abs(mean / problem.mean(grid) - 1).max(), result.replications, result.reached


def paired(run, contenders, measures, seeds, quick):
    header("Function", "Measure", *contenders, "Paired t-test p")
    for name in list(MEHDAD)[: 1 if quick else None]:
        a, b = (np.array([run(name, one, seed) for seed in seeds]).T for one in contenders)
        for measure, first, second in zip(measures, a, b, strict=True):
            p = f"{stats.ttest_rel(first, second).pvalue:.2g}"
            row(name, measure, mean_and_error(first), mean_and_error(second), p)


def ego(seeds, quick):
    paired(ego_run, ("ordinary", "intrinsic"), ("at the end", "over all steps"), seeds, quick)


def two_stage(seeds, quick, names):
    contenders = ("tsso", {"kernel": "gaussian"}), ("sego", {"allocation": "imspe"}), ("sego", {})
    header("Function", "Measure", "TSSO", "SEGO, IMSPE", "SEGO, OCBA", "p, 1 and 2", "p, 2 and 3")
    for name in names[: 1 if quick else None]:
        columns = []
        for method, own in contenders:
            runs = [two_stage_run(name, method, own, seed) for seed in seeds]
            lowest, *regrets = map(np.array, zip(*runs, strict=True))
            columns.append([lowest[:, lowest.mean(0).argmin()], *regrets])
        for measure, *cells in zip(("f_min", "sample", "posterior"), *columns, strict=True):
            p = (f"{stats.ttest_rel(a, b).pvalue:.2g}" for a, b in itertools.pairwise(cells))
            row(name, measure, *map(mean_and_error, cells), *p)


def ripples(seeds, quick):
    def mean(x):
        return np.sum((x - 0.3) ** 2 + 2 * (1 - np.cos(2 * np.pi * (x - 0.3))))

    published = {"kernel": "gaussian", "recommend": "sample", "polish": False}
    header("TSSO", "Runs in the best basin", "Regret")
    for label, options in (("default", {}), ("published", published)):
        answers = [
            minimize(
                lambda x, rng: mean(x) + rng.normal(), [(-3, 3)] * 2, 2000, "tsso", s, options
            ).x
            for s in seeds
        ]
        found = sum(np.abs(x - 0.3).max() < 0.5 for x in answers)
        row(label, f"{found} of {len(answers)}", mean_and_error([*map(mean, answers)]))


def criteria(seeds, quick):
    header("Function", "Criterion", "log10 gap", "Paper")
    for name in list(PICHENY)[: 1 if quick else None]:
        for criterion, paper in zip(("akg", "aei", "mq", "random"), PICHENY[name], strict=True):
            gaps = [picheny_run(name, criterion, seed) for seed in seeds]
            row(name, criterion, mean_and_error(gaps), paper)


def precision(seeds, quick):
    header("Curve", "Noise", "Method", "Error, %", "Paper", "Replications", "Paper", "Reached")
    for shape, form in list(TONGARLAK)[: 1 if quick else None]:
        for method, paper in zip(("minimax", "fixed"), TONGARLAK[shape, form], strict=True):
            runs = np.array([precision_run(shape, form, method, seed) for seed in seeds])
            error, spent = mean_and_error(runs[:, 0]), mean_and_error(runs[:, 1])
            row(shape, form, method, error, paper[0], spent, paper[1], int(runs[:, 2].sum()))


def precision_kernel(seeds, quick):
    header("Curve", "Noise", "Kernel", "Error, %", "Replications")
    runs = np.array([precision_run("cubic", "constant", "minimax", s, "gaussian") for s in seeds])
    row("cubic", "constant", "gaussian", mean_and_error(runs[:, 0]), mean_and_error(runs[:, 1]))


def fit_time(seeds, quick):
    def fit(kind, X, Y):
        return timed(lambda: common.fit(kind(X, Y)))[0]

    header("Function", "Replications a site", "Stochastic, s", "Intrinsic, s", "Ratio")
    for name in list(MEHDAD)[: 1 if quick else None]:
        problem = getattr(mehdad, name)()
        for replications in (1, 10):
            times = []
            for rng in map(np.random.default_rng, seeds):
                X = problem.space.sample(200, rng).repeat(replications, 0)
                Y = torch.tensor(np.array([[problem.simulate(x, rng)] for x in X]))
                kinds = (StochasticKrigingGP, IntrinsicKrigingGP)
                times.append([fit(kind, torch.tensor(X), Y) for kind in kinds])
            stochastic, intrinsic = np.median(times, 0)
            row(name, replications, stochastic, intrinsic, intrinsic / stochastic)


def stock_loop(problem, design, sites, B, noisy, seed):
    """`SingleTaskGP` on the means of `B` replications, refitted for each new point."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    bounds = torch.tensor(np.stack([problem.space.lower, problem.space.upper]))

    def observe(X):
        return -torch.tensor(np.array([[problem.simulate(x, rng) for _ in range(B)] for x in X]))

    X = torch.tensor(problem.space.sample(design, rng))
    draws = observe(X.numpy())
    while len(X) < sites:
        Y, Yvar = draws.mean(-1, keepdim=True), draws.var(-1, keepdim=True) / B
        model = common.fit(SingleTaskGP(X, Y, Yvar, input_transform=Normalize(2, bounds=bounds)))
        if noisy:
            criterion = qLogNoisyExpectedImprovement(model, X)
        else:
            criterion = LogExpectedImprovement(model, Y.max())
        x, _ = optimize_acqf(criterion, bounds, q=1, num_restarts=10, raw_samples=512)
        X, draws = torch.cat([X, x]), torch.cat([draws, observe(x.numpy())])


def run_time(seeds, quick):
    problem, (design, sites, B) = mehdad.camel_back(), MEHDAD["camel_back"]
    sites, options = design + 2 if quick else sites, {"design_size": design, "replications": B}
    times = [
        [
            timed(minimize, problem.simulate, problem.space, sites * B, "tsso", seed, options)[0],
            *(timed(stock_loop, problem, design, sites, B, noisy, seed)[0] for noisy in (1, 0)),
        ]
        for seed in seeds
    ]
    header("Loop", "CPU seconds", "TSSO's share of it")
    medians = np.median(times, 0)
    for label, seconds in zip(("tsso", "qLogNEI", "LogEI"), medians, strict=True):
        row(label, seconds, medians[0] / seconds)


def main():
    parts = (ego, two_stage, ripples, criteria, precision, precision_kernel, fit_time, run_time)
    sections = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--functions", nargs="+", default=list(MEHDAD), help="for two_stage")
    arguments = parser.parse_args()
    sections["two_stage"] = partial(two_stage, names=arguments.functions)
    warnings.filterwarnings("ignore", "The first model fails")
    for name in arguments.sections or sections:
        sections[name](range(2 if arguments.quick else arguments.seeds), arguments.quick)


if __name__ == "__main__":
    main()
