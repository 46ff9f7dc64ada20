"""The lattice model: speed, scale, false stops, the paper's experiment, and fixed budgets."""

import numpy as np
import torch
from scipy.linalg import lapack

from benchmarks.measures import in_own_process, peak_gigabytes, timed
from benchmarks.problems.lattices import integer_problems, stopping_problems
from benchmarks.runner import QUICK, Study
from benchmarks.tables import header, mean_and_error, row
from botorch_ext import Optimizer, Space, minimize, problems

PAPER = {"design_size": 20, "replications": 20, "delta": 1.0, "patience": 10}
PUBLISHED = {"field": "published", "replicate_best": False, "exploration": 0, "confidence": 0}


def iterate(space, simulate, sites, iterations):
    """The seconds of set-up (lattice, fit, first CEI) and of each later iteration of `gmia`."""
    options = {"design_size": sites, "replications": 20, "refit_growth": None}
    start, optimizer = timed(
        Optimizer, space, 10**6, maximize=False, method="gmia", options=options
    )
    rng, seconds = np.random.default_rng(0), []
    for _ in range(iterations + 2):
        spent, batch = timed(optimizer.ask)
        for x, n in batch:
            spent += timed(optimizer.tell, x, [simulate(x, rng) for _ in range(n)])[0]
        seconds.append(spent)
    return start + sum(seconds[:2]), seconds[2:], optimizer


def dense_inverse(model):
    """The paper's step: the inverse of the posterior precision, from its Cholesky factor."""
    nodes, theta = model.nodes, model.theta  # of either field: the values do not affect the time
    Q = torch.eye(len(nodes), dtype=torch.float64)
    i, j = (torch.cdist(nodes, nodes, p=1) == 1).nonzero().T
    Q[i, j] = -(nodes[i] - nodes[j]).abs() @ theta[1:]
    sites, sample = model.lattice.nearest(model.train_inputs[0]), model.sample()
    Q *= theta[0]
    Q[sites, sites] += 1 / sample.noise(model.likelihood.noise.detach())
    # SciPy's LAPACK, in place, is about twice as fast here as torch's.
    return timed(
        lambda: lapack.dpotri(lapack.dpotrf(Q.numpy().T, overwrite_a=1)[0], overwrite_c=1)
    )[0]


def speed(arguments):
    quick, problem = arguments.quick, problems.inventory()
    _, seconds, optimizer = iterate(problem.space, problem.simulate, 20, 20 if quick else 1000)
    model = optimizer.result().model
    dense = np.median([dense_inverse(model) for _ in range(1 if quick else 3)])
    header("Iterations", "Mean (ms)", "Dense inverse (s)", "Ratio")
    for first, last in [(0, 20)] if quick else [(0, 200), (200, 500), (500, 1000)]:
        mean = np.mean(seconds[first:last])
        row(f"{first + 1} to {last}", 1e3 * mean, dense, round(dense / mean))


def scale_case(side, d, masked, sites):
    space = Space([(1, side)] * d, True, (lambda x: x[0] < x[1]) if masked else None)
    centre = side * np.linspace(0.3, 0.6, d)

    def simulate(x, rng):
        return 10 * np.square((x - centre) / side).sum() + rng.normal()

    setup, seconds, optimizer = iterate(space, simulate, sites, 20)
    nodes = optimizer._study.method.lattice.size
    return f"{nodes:,}", setup, np.mean(seconds), np.max(seconds), peak_gigabytes()


def scale(arguments):
    quick = arguments.quick
    cases = [(316, 2, False), (1000, 2, False), (17, 4, False), (30, 4, False), (448, 2, True)]
    header("Lattice", "Nodes", "Set-up (s)", "Iteration (s)", "Slowest (s)", "Peak memory (GB)")
    for side, d, masked in [(50, 2, False), (50, 2, True)] if quick else cases:
        cells = in_own_process(scale_case, side, d, masked, 20 if quick else 200)
        row(f"{side}^{d}" + (", x₀ < x₁" if masked else ""), *cells)


def to_the_stop(method, options, seeds):
    problem, runs = problems.inventory(), []
    for seed in seeds:
        seconds, result = timed(
            minimize, problem.simulate, problem.space, 10**6, method, seed, options
        )
        assert result.stop_reason != "budget"
        runs.append((problem.regret(result.x), result.replications, seconds))
    gap, used, seconds = np.array(runs).T
    header("Method", "Gap < 1", "Mean gap", "Worst gap", "Mean replications", "Range", "CPU (s)")
    row(
        f"{method} {options}",
        f"{(gap < 1).sum()} of {len(seeds)}",
        mean_and_error(gap),
        gap.max(),
        f"{used.mean():,.0f}",
        f"{used.min():,.0f} to {used.max():,.0f}",
        seconds.mean(),
    )


def inventory(arguments):
    to_the_stop("gmia", PAPER, arguments.seeds)


def kn(arguments):
    to_the_stop("kn", {"delta": 1.0, "common_random_numbers": True}, arguments.seeds)


def compare(arguments):
    method, budgets = arguments.method, [100] if arguments.quick else [500, 5000, 20_000]
    header("Problem", *(f"Gap at {budget:,}" for budget in budgets), "CPU (s)")
    for problem in integer_problems():
        gaps, seconds = [], []
        for budget in budgets:
            runs = [
                timed(minimize, problem.simulate, problem.space, budget, method, seed)
                for seed in arguments.seeds
            ]
            gaps.append(mean_and_error([problem.regret(result.x) for _, result in runs]))
            seconds.append(f"{np.mean([spent for spent, _ in runs]):.1f}")
        row(problem.name, *gaps, ", ".join(seconds))


def stops(arguments):
    seeds, options = arguments.seeds, PUBLISHED if arguments.published else {}
    header("Problem", "δ", "Converged", "Gap > δ", "Worst gap / δ", "Replications", "CPU (s)")
    for problem, delta in stopping_problems():
        own, runs = {"delta": delta} | options, []
        for seed in seeds:
            spent, result = timed(
                minimize, problem.simulate, problem.space, 20_000, "gmia", seed, own
            )
            gap = problem.regret(result.x) / delta
            runs.append((result.stop_reason != "budget", gap, result.replications, spent))
        stopped, gap, used, seconds = np.array(runs).T
        gap, count = gap * stopped, f"{stopped.sum():.0f} of {len(seeds)}"
        false = (gap > 1 + 1e-9).sum()
        row(problem.name, delta, count, false, gap.max(), f"{used.mean():,.0f}", seconds.mean())


def mask(arguments):
    bounds = [(1, 30), (1, 20), (1, 25)]

    def simulate(x, rng):
        return np.square(x - [20, 12, 18]).sum() / 50 + rng.normal()

    def cost(feasible, budget):
        runs = (
            timed(minimize, simulate, Space(bounds, True, feasible), budget, "gmia", seed)
            for seed in arguments.seeds
        )
        return np.mean([spent for spent, _ in runs])

    cost(None, 100)  # the first run pays for imports
    header("Budget", "Full box (s)", "Cut box (s)", "Ratio")
    for budget in [100] if arguments.quick else [3000, 20_000]:
        full, cut = cost(None, budget), cost(lambda x: x.sum() <= 55, budget)
        row(f"{budget:,}", full, cut, cut / full)


STUDY = Study(
    [speed, scale, mask, stops, inventory, kn, compare],
    seeds=5,
    first_seed=0,
    options={
        **QUICK,
        "--published": {"action": "store_true", "help": "the paper's `gmia`, for `stops`"},
        "--method": {"default": "gmia", "help": "for `compare`"},
    },
)
