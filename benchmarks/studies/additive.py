"""The additive model: accuracy on the thesis's table 3.3, and the cost of a fit."""

import itertools

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Standardize
from botorch.optim.fit import fit_gpytorch_mll_torch
from gpytorch.mlls import VariationalELBO

from benchmarks.measures import fit, peak_gigabytes, timed
from benchmarks.runner import QUICK, Study
from benchmarks.tables import header, mean_and_error, row
from botorch_ext.models import StochasticKrigingGP
from botorch_ext.models.additive import AdditiveGlobalLocalGP
from botorch_ext.problems import ackley5, hartman4, hartman6, modulated_wave, rosenbrock4, xiong

TABLE_3_3 = [
    (modulated_wave, 1, 0.0031),
    (modulated_wave, 10, 0.2046),
    (xiong, 1, 0.0006),
    (xiong, 10, 0.0301),
]


def predict(model, X):
    with torch.no_grad():
        return torch.cat([model.posterior(part).mean[:, 0] for part in X.split(500)])


def table_3_3_trial(problem, noise, seed):
    """The MSEs of both estimations and of local models alone, and the jumps at the borders."""
    rng = np.random.default_rng(seed)
    X, points = problem.space.sample(1000, rng), torch.tensor(rng.random((1000, 1)))
    errors = noise * problem.simulate.sd(X)[:, None] * rng.standard_normal((1000, 20))
    X, Y = torch.tensor(X), torch.tensor(problem.mean(X)[:, None] + errors)
    one, two = (
        fit(
            AdditiveGlobalLocalGP.from_summary(
                X, Y.mean(1), Y.var(1), 20, num_regions=5, estimation=e
            )
        )
        for e in ("one-stage", "two-stage")
    )
    alone = [
        fit(StochasticKrigingGP.from_summary(X[own], Y[own].mean(1), Y[own].var(1), 20))
        for own in (one.region(X) == k for k in range(5))
    ]

    def local(points):
        return torch.stack([predict(m, points) for m in alone]).gather(0, one.region(points)[None])[
            0
        ]

    grid = torch.linspace(0, 1, 1_000_001, dtype=torch.float64)[:, None]
    border = one.region(grid).diff().nonzero()[:, 0]
    truth = torch.tensor(problem.mean(points))
    predictors = [lambda x: predict(one, x), lambda x: predict(two, x), local]
    errors = [(f(points) - truth).square().mean() for f in predictors]
    jumps = [(f(grid[border]) - f(grid[border + 1])).abs().mean() for f in predictors]
    return [float(value) for value in errors + jumps]


def accuracy(arguments):
    models = ("one-stage", "two-stage", "local alone")
    header("function", "noise", "thesis", *models, *(f"jump, {model}" for model in models))
    for make, noise, published in TABLE_3_3:
        trials = [table_3_3_trial(make(), noise, seed) for seed in arguments.seeds]
        row(make.__name__, noise, str(published), *map(mean_and_error, zip(*trials, strict=True)))


def stages(arguments):
    header("function", "noise", "one-stage RMSE", "two-stage RMSE", "two-stage's noise")
    for make, sd in itertools.product((hartman4, rosenbrock4, ackley5, hartman6), (0.05, 0.3)):
        problem, trials = make(), []
        for rng in map(np.random.default_rng, arguments.seeds):
            X, points = (problem.space.sample(n, rng) for n in (1000, 2000))
            scale = problem.mean(points).std()
            Y = torch.tensor(problem.mean(X) / scale + sd * rng.standard_normal(len(X)))[:, None]
            truth, points = torch.tensor(problem.mean(points) / scale), torch.tensor(points)
            models = [build(torch.tensor(X), Y) for build in (additive, two_stage)]
            errors = [float((predict(m, points) - truth).square().mean().sqrt()) for m in models]
            trials.append([*errors, float(models[1].noise_variance(points).mean().sqrt())])
        row(make.__name__, sd, *map(mean_and_error, zip(*trials, strict=True)))


def surface(X):
    """Xiong's curve in each input, multiplied: rough in one corner and smooth in the opposite."""
    return torch.tensor(xiong().mean(X[..., None])).prod(-1)


def measure(build, n):
    """The CPU seconds to build and fit a model of `n` noisy points, and its RMSE."""
    rng = np.random.default_rng(1)
    X, points = torch.tensor(rng.random((n, 2))), torch.tensor(rng.random((4000, 2)))
    Y = surface(X) + torch.tensor(0.05 * rng.standard_normal(n))
    torch.manual_seed(0)
    seconds, model = timed(build, X, Y[:, None])
    return seconds, float((predict(model, points) - surface(points)).square().mean().sqrt())


def additive(X, Y):
    return fit(AdditiveGlobalLocalGP(X, Y))


def two_stage(X, Y):
    return fit(AdditiveGlobalLocalGP(X, Y, estimation="two-stage"))


def single_task(X, Y):
    return fit(SingleTaskGP(X, Y))


def variational(X, Y):
    model = SingleTaskVariationalGP(X, Y, inducing_points=128, outcome_transform=Standardize(1))
    mll = VariationalELBO(model.likelihood, model.model, num_data=len(X))
    fit_gpytorch_mll(mll, optimizer=fit_gpytorch_mll_torch, optimizer_kwargs={"step_limit": 1000})
    return model


def peers(arguments):
    measure(additive, 150)  # so that no timing includes imports
    header("model", "CPU s", "RMSE")
    for build in (additive, two_stage, single_task, variational):
        row(build.__name__, *measure(build, 300 if arguments.quick else 3000))


def scaling(arguments):
    measure(additive, 150)
    header("sites", "CPU s", "RMSE", "peak GB")
    for n in (500, 5000) if arguments.quick else (10_000, 100_000, 1_000_000):
        row(n, *measure(additive, n), peak_gigabytes())


STUDY = Study([accuracy, stages, peers, scaling], seeds=5, first_seed=10, options=QUICK)
