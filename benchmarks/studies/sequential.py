"""The experiments of Mehdad and Kleijnen, Picheny et al. and Tongarlak et al., and two timings."""

import itertools
from functools import partial

import numpy as np
import torch
from scipy import stats

from benchmarks.measures import fit, timed
from benchmarks.peers.surrogates import botorch
from benchmarks.problems.case import Case
from benchmarks.runner import QUICK, Study
from benchmarks.tables import header, mean_and_error, row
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


def chosen(names, arguments):
    return list(names)[: 1 if arguments.quick else None]


def ego(arguments):
    models = ("ordinary", "intrinsic")
    header("Function", "Measure", *models, "Paired t-test p")
    for name in chosen(arguments.problems, arguments):
        a, b = (np.array([ego_run(name, m, seed) for seed in arguments.seeds]).T for m in models)
        for measure, first, second in zip(("at the end", "over all steps"), a, b, strict=True):
            p = f"{stats.ttest_rel(first, second).pvalue:.2g}"
            row(name, measure, mean_and_error(first), mean_and_error(second), p)


def two_stage(arguments):
    contenders = ("tsso", {"kernel": "gaussian"}), ("sego", {"allocation": "imspe"}), ("sego", {})
    header("Function", "Measure", "TSSO", "SEGO, IMSPE", "SEGO, OCBA", "p, 1 and 2", "p, 2 and 3")
    for name in chosen(arguments.problems, arguments):
        columns = []
        for method, own in contenders:
            runs = [two_stage_run(name, method, own, seed) for seed in arguments.seeds]
            lowest, *regrets = map(np.array, zip(*runs, strict=True))
            columns.append([lowest[:, lowest.mean(0).argmin()], *regrets])
        for measure, *cells in zip(("f_min", "sample", "posterior"), *columns, strict=True):
            p = (f"{stats.ttest_rel(a, b).pvalue:.2g}" for a, b in itertools.pairwise(cells))
            row(name, measure, *map(mean_and_error, cells), *p)


def ripples(arguments):
    def mean(x):
        return np.sum((x - 0.3) ** 2 + 2 * (1 - np.cos(2 * np.pi * (x - 0.3))))

    published = {"kernel": "gaussian", "recommend": "sample", "polish": False}
    header("TSSO", "Runs in the best basin", "Regret")
    for label, options in (("default", {}), ("published", published)):
        answers = [
            minimize(
                lambda x, rng: mean(x) + rng.normal(), [(-3, 3)] * 2, 2000, "tsso", s, options
            ).x
            for s in arguments.seeds
        ]
        found = sum(np.abs(x - 0.3).max() < 0.5 for x in answers)
        row(label, f"{found} of {len(answers)}", mean_and_error([*map(mean, answers)]))


def criteria(arguments):
    header("Function", "Criterion", "log10 gap", "Paper")
    for name in chosen(PICHENY, arguments):
        for criterion, paper in zip(("akg", "aei", "mq", "random"), PICHENY[name], strict=True):
            gaps = [picheny_run(name, criterion, seed) for seed in arguments.seeds]
            row(name, criterion, mean_and_error(gaps), paper)


def precision(arguments):
    header("Curve", "Noise", "Method", "Error, %", "Paper", "Replications", "Paper", "Reached")
    for shape, form in chosen(TONGARLAK, arguments):
        for method, paper in zip(("minimax", "fixed"), TONGARLAK[shape, form], strict=True):
            runs = np.array([precision_run(shape, form, method, seed) for seed in arguments.seeds])
            error, spent = mean_and_error(runs[:, 0]), mean_and_error(runs[:, 1])
            row(shape, form, method, error, paper[0], spent, paper[1], int(runs[:, 2].sum()))


def precision_kernel(arguments):
    header("Curve", "Noise", "Kernel", "Error, %", "Replications")
    runs = np.array(
        [precision_run("cubic", "constant", "minimax", s, "gaussian") for s in arguments.seeds]
    )
    row("cubic", "constant", "gaussian", mean_and_error(runs[:, 0]), mean_and_error(runs[:, 1]))


def fit_time(arguments):
    def seconds(kind, X, Y):
        return timed(lambda: fit(kind(X, Y)))[0]

    header("Function", "Replications a site", "Stochastic, s", "Intrinsic, s", "Ratio")
    for name in chosen(arguments.problems, arguments):
        problem = getattr(mehdad, name)()
        for replications in (1, 10):
            times = []
            for rng in map(np.random.default_rng, arguments.seeds):
                X = problem.space.sample(200, rng).repeat(replications, 0)
                Y = torch.tensor(np.array([[problem.simulate(x, rng)] for x in X]))
                kinds = (StochasticKrigingGP, IntrinsicKrigingGP)
                times.append([seconds(kind, torch.tensor(X), Y) for kind in kinds])
            stochastic, intrinsic = np.median(times, 0)
            row(name, replications, stochastic, intrinsic, intrinsic / stochastic)


def run_time(arguments):
    problem, (design, sites, B) = mehdad.camel_back(), MEHDAD["camel_back"]
    case = Case(problem, B * (design + 2 if arguments.quick else sites))
    options = {"design_size": design, "replications": B}
    loops = [
        partial(minimize, problem.simulate, problem.space, case.budget, "tsso", options=options),
        *(partial(botorch, case, count=B, design=design, noisy=noisy) for noisy in (True, False)),
    ]
    times = [[timed(loop, seed=seed)[0] for loop in loops] for seed in arguments.seeds]
    header("Loop", "CPU seconds", "TSSO's share of it")
    medians = np.median(times, 0)
    for label, seconds in zip(("tsso", "qLogNEI", "LogEI"), medians, strict=True):
        row(label, seconds, medians[0] / seconds)


STUDY = Study(
    [ego, two_stage, ripples, criteria, precision, precision_kernel, fit_time, run_time],
    seeds=10,
    first_seed=0,
    problems={"all": MEHDAD},
    options=QUICK,
)
