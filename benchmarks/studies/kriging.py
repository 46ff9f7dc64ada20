"""Fitting and suggesting with stochastic Kriging, beside stock BoTorch and hetGPy."""

import cProfile
import gc
import pstats
import time
from functools import partial

import numpy as np
import torch
from botorch import acquisition as stock
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin, Hartmann

from benchmarks import measures, tables
from benchmarks.runner import Study
from botorch_ext import acquisition as ours
from botorch_ext.models import StochasticKrigingGP

DEVICE = torch.device("cpu")
REPEATS = 3  # of each short measurement, because a shared machine's speed drifts


def timed(function, *args):
    """CPU seconds; or with a GPU, the time until it has finished."""
    if DEVICE.type == "cpu":
        return measures.timed(function, *args)
    torch.accelerator.synchronize()
    start = time.perf_counter()
    result = function(*args)
    torch.accelerator.synchronize()
    return time.perf_counter() - start, result


def truth(X):
    X = X.cpu()
    if X.shape[-1] == 6:
        return -Hartmann(dim=6).evaluate_true(X)[:, None]
    return -Branin().evaluate_true(15 * X - X.new_tensor([5, 0]))[:, None] / 50


def data(n, d, seed, replications=1):
    """Noise with a standard deviation that grows from 0.05 to 0.2 along the first input."""
    torch.manual_seed(seed)
    X = torch.rand(n, d, dtype=torch.float64).repeat(replications, 1)
    sd = 0.05 + 0.15 * X[:, :1]
    return tuple(t.to(DEVICE) for t in (X, truth(X) + sd * torch.randn_like(sd), sd**2))


def kriging(*rows):
    return measures.fit(StochasticKrigingGP(*rows))


def single_task(*rows):
    return measures.fit(SingleTaskGP(*rows, input_transform=Normalize(rows[0].shape[-1])))


def heteroscedastic(X, Y):
    from hetgpy import hetGP

    model = hetGP()
    model.mleHetGP(X.numpy(), Y[:, 0].numpy(), covtype="Matern5_2")
    return model


def score(build, rows):
    """The CPU time of building and fitting, and the error at 2,000 fresh points."""
    X = data(2000, rows[0].shape[-1], seed=999)[0]
    gc.collect()  # so that neither side pays for the other's garbage
    seconds, model = timed(build, *rows)
    if build is heteroscedastic:
        mean = torch.as_tensor(model.predict(X.numpy())["mean"])[:, None]
    else:
        mean = model.posterior(X).mean.cpu()
    return seconds, (mean - truth(X)).square().mean().sqrt().item()


def compare_fits(label, datasets, peers):
    """Alternate between the models, so that a busy machine slows all of them alike."""
    scores = [[score(build, rows) for build in (kriging, *peers.values())] for rows in datasets]
    (seconds, error), *others = np.mean(scores, 0).tolist()
    for name, (peer_seconds, peer_error) in zip(peers, others, strict=True):
        tables.row(label, name, seconds, peer_seconds, peer_seconds / seconds, error, peer_error)


def share_of_factorisation(label, datasets):
    """The profiler slows Python but not LAPACK, so the whole is timed without it."""
    profile = cProfile.Profile()
    whole = 0.0
    for rows in datasets:
        whole += timed(kriging, *rows)[0]
        profile.runcall(kriging, *rows)
    spent = {name: entry[3] for (_, _, name), entry in pstats.Stats(profile).stats.items()}
    shares = (spent[name] / whole for name in ("factor", "half_inverse"))
    tables.row(label, *(f"{share:.0%}" for share in shares))


def suggestion(build, model, seed):
    torch.manual_seed(seed)
    d = model.train_inputs[0].shape[-1]
    bounds = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64, device=DEVICE)
    return optimize_acqf(build(model), bounds, q=1, num_restarts=10, raw_samples=512)[1].item()


def compare_suggestions(n, d, peer, criteria, seeds):
    times = {name: [] for name in (peer, *criteria)}
    for seed in seeds:
        X, Y, Yvar = data(n, d, seed)
        model, stock_model = kriging(X, Y, Yvar), single_task(X, Y, Yvar)
        arguments = {"qLogNoisyExpectedImprovement": [X], "LogExpectedImprovement": [Y.max()]}

        def build_peer(model, arguments=arguments):
            return getattr(stock, peer)(model, *arguments.get(peer, []))

        times[peer].append(timed(suggestion, build_peer, stock_model, seed)[0])
        for name, build in criteria.items():
            times[name].append(timed(suggestion, build, model, seed)[0])
    slow = float(np.mean(times[peer]))
    for name in criteria:
        quick = float(np.mean(times[name]))
        tables.row(f"{name}, n = {n}, d = {d}", peer, quick, slow, slow / quick)


def rounding(arguments):
    """The exact value at the suggestion, with the ridge rounded off and without."""
    start(arguments)
    kind, ratios = ours.LogApproximateKnowledgeGradient, []
    for seed in range(20):
        model = kriging(*data(200, 6, seed))
        rounded, exact = (suggestion(partial(kind, rounding=r), model, seed) for r in (None, 0))
        ratios.append(np.exp(rounded - exact))
    tables.header("AKG reached, rounded over exact", "Least", "Median", "Most")
    tables.row(f"{len(ratios)} data sets", *np.quantile(ratios, [0, 0.5, 1]).tolist())


def twins(*names):
    return {p + name: getattr(ours, p + name) for name in names for p in ("", "Log")}


def start(arguments, *titles):
    """Move to the device, make the first calls, which import and compile, and start a table."""
    global DEVICE
    DEVICE = arguments.device
    warm = data(20, 2, 0)
    suggestion(ours.ApproximateKnowledgeGradient, kriging(*warm), 0)
    suggestion(partial(stock.LogExpectedImprovement, best_f=0.0), single_task(*warm), 0)
    if titles:
        tables.header(*titles)


TIMES = ("Peer", "Ours, s", "Peer, s", "Ratio")
FITS, STOCK = ("Fit", *TIMES, "Our RMSE", "Peer's RMSE"), {"SingleTaskGP": single_task}
AKG = twins("ApproximateKnowledgeGradient")


def large(arguments):
    start(arguments, *FITS)
    kriging(*data(1000, 6, 0))
    peak = measures.peak_gigabytes()
    compare_fits("n = 1,000, d = 6", [data(1000, 6, seed) for seed in range(3)], STOCK)
    print(f"\nPeak memory after our first fit: {peak:.2f} GB")


def fit(arguments):
    start(arguments, *FITS)
    for n, d in ((50, 2), (200, 6)):
        compare_fits(f"n = {n}, d = {d}", [data(n, d, s) for s in range(10)] * REPEATS, STOCK)


def rows(arguments):
    start(arguments, *FITS)
    datasets = [data(200, 2, 0, replications=10)[:2]]
    compare_fits("200 sites x 10 rows, d = 2", datasets, {"hetGPy": heteroscedastic, **STOCK})


def share(arguments):
    start(arguments, "Fit", "Cholesky factor", "Its inverse")
    for n, d, count in ((50, 2, 10), (200, 6, 10), (1000, 6, 3)):
        share_of_factorisation(f"n = {n}", [data(n, d, seed) for seed in range(count)])


def suggest(arguments):
    start(arguments, "Suggestion", *TIMES)
    seeds = [*range(5)] * REPEATS
    turned = {
        "AKG, rounding=0.08": partial(ours.ApproximateKnowledgeGradient, rounding=0.08),
        "LogAKG, rounding=0": partial(ours.LogApproximateKnowledgeGradient, rounding=0),
    }
    others = ("AugmentedExpected", "ExpectedQuantile", "ModifiedExpected", "CompleteExpected")
    compare_suggestions(200, 6, "qLogNoisyExpectedImprovement", AKG | turned, seeds)
    improvements = twins(*(f"{name}Improvement" for name in others))
    compare_suggestions(200, 6, "LogExpectedImprovement", improvements, seeds)


def slow(arguments):
    start(arguments, "Suggestion", *TIMES)
    compare_suggestions(50, 2, "qKnowledgeGradient", AKG, range(2))


STUDY = Study(
    [large, fit, rows, share, rounding, suggest, slow],
    options={"--device": {"type": torch.device, "default": DEVICE}},
)
