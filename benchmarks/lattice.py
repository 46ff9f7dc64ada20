"""The lattice model: speed, scale, false stops, the paper's experiment, and fixed budgets.

python benchmarks/lattice.py {speed,scale,mask,stops,inventory,kn,compare} [--quick]
"""

import argparse
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from common import header, mean_and_error, peak_gigabytes, row, timed

import numpy as np  # isort: skip
import torch
from scipy.linalg import lapack

from botorch_ext import Optimizer, Space, minimize, problems
from botorch_ext.problems import Problem

PAPER = {"design_size": 20, "replications": 20, "delta": 1.0, "patience": 10}
PUBLISHED = {"field": "published", "replicate_best": False, "exploration": 0}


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


def speed(quick):
    problem = problems.inventory()
    _, seconds, optimizer = iterate(problem.space, problem.simulate, 20, 20 if quick else 1000)
    model = optimizer.result().model
    dense = np.median([dense_inverse(model) for _ in range(1 if quick else 3)])
    header("Iterations", "Mean (ms)", "Dense inverse (s)", "Ratio")
    for first, last in [(0, 20)] if quick else [(0, 200), (200, 500), (500, 1000)]:
        mean = np.mean(seconds[first:last])
        row(f"{first + 1} to {last}", 1e3 * mean, dense, round(dense / mean))
    recommend = optimizer._study.method.recommend
    print(
        "recommend(final=False), µs:",
        1e3 * timed(lambda: [recommend(False) for _ in range(1000)])[0],
    )


def scale_case(side, d, masked, sites):
    space = Space([(1, side)] * d, True, (lambda x: x[0] < x[1]) if masked else None)
    centre = side * np.linspace(0.3, 0.6, d)

    def simulate(x, rng):
        return 10 * np.square((x - centre) / side).sum() + rng.normal()

    setup, seconds, optimizer = iterate(space, simulate, sites, 20)
    nodes = optimizer._study.method.lattice.size
    return f"{nodes:,}", setup, np.mean(seconds), np.max(seconds), peak_gigabytes()


def scale(quick):
    cases = [(316, 2, False), (1000, 2, False), (17, 4, False), (30, 4, False), (448, 2, True)]
    header("Lattice", "Nodes", "Set-up (s)", "Iteration (s)", "Slowest (s)", "Peak memory (GB)")
    for side, d, masked in [(50, 2, False), (50, 2, True)] if quick else cases:
        # A process for each, so that the peak memory is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            cells = pool.submit(scale_case, side, d, masked, 20 if quick else 200).result()
        row(f"{side}^{d}" + (", x₀ < x₁" if masked else ""), *cells)


def to_the_stop(method, options, seeds):
    problem, runs = problems.inventory(), []
    for seed in range(seeds):
        seconds, result = timed(
            minimize, problem.simulate, problem.space, 10**6, method, seed, options
        )
        assert result.stop_reason != "budget"
        runs.append((problem.regret(result.x), result.replications, seconds))
    gap, used, seconds = np.array(runs).T
    header("Method", "Gap < 1", "Mean gap", "Worst gap", "Mean replications", "Range", "CPU (s)")
    row(
        f"{method} {options}",
        f"{(gap < 1).sum()} of {seeds}",
        mean_and_error(gap),
        gap.max(),
        f"{used.mean():,.0f}",
        f"{used.min():,.0f} to {used.max():,.0f}",
        seconds.mean(),
    )


def on_integers(name, surface, sd, side, d):
    """A formula on the unit cube, at `side` points along each axis, with normal noise."""
    space = Space([(0, side - 1)] * d, integer=True)

    def mean(x):
        return surface(np.asarray(x) / (side - 1))

    best = space.domain.points[mean(space.domain.points).argmin()]
    return Problem(name, lambda x, rng: mean(x) + sd * rng.normal(), space, False, mean, best, "")


def integer_problems():
    hartmann = problems.hartmann3().mean
    bumps = np.random.default_rng(0).normal(size=(20, 20))

    def rough(u):
        steps = np.rint(19 * u).astype(int)
        return 8 * np.square(u - 0.4).sum(-1) + bumps[steps[..., 0], steps[..., 1]]

    peaks = problems.peaks().mean
    return [
        problems.inventory(),
        on_integers("25 peaks, 101²", lambda u: -peaks(100 * u), 2.0, 101, 2),
        on_integers("Hartmann, 30³", hartmann, 0.5, 30, 3),
        on_integers("rough bowl, 20²", rough, 1.0, 20, 2),
    ]


def compare(seeds, budgets, method, options):
    header("Problem", *(f"Gap at {budget:,}" for budget in budgets), "CPU (s)")
    for problem in integer_problems():
        gaps, seconds = [], []
        for budget in budgets:
            runs = [
                timed(minimize, problem.simulate, problem.space, budget, method, seed, options)
                for seed in range(seeds)
            ]
            gaps.append(mean_and_error([problem.regret(result.x) for _, result in runs]))
            seconds.append(f"{np.mean([spent for spent, _ in runs]):.1f}")
        row(problem.name, *gaps, ", ".join(seconds))


def stopping_problems():
    """Problems, none of which the defaults were chosen on, each with its δ."""

    def two_basins(u):
        wide, narrow = np.square(u - [0.65, 0.3]).sum(-1), np.square(u - [0.15, 0.85]).sum(-1)
        return -6 * np.exp(-wide / 0.1) - 8 * np.exp(-narrow / 0.015)

    def face(u):
        return 6 * (1 - u[..., 2]) + 15 * np.square(u[..., :2] - [0.3, 0.55]).sum(-1)

    def valley(u):
        return 10 * np.abs(u - [0.8, 0.1, 0.4, 0.6]).sum(-1) + 8 * (u[..., 0] - u[..., 3]) ** 2

    _, peaks, hartmann, rough = integer_problems()
    return [
        (on_integers("plane, 40², corner", lambda u: 19.5 * u.sum(-1), 1.0, 40, 2), 0.5),
        (on_integers("bowl, 20³, face", face, 1.0, 20, 3), 0.3),
        (on_integers("kinked valley, 11⁴", valley, 1.0, 11, 4), 0.5),
        (on_integers("two basins, 60²", two_basins, 1.0, 60, 2), 0.5),
        (peaks, 1.0),
        (hartmann, 0.2),
        (rough, 0.3),
    ]


def stops(seeds, options):
    header("Problem", "δ", "Converged", "Gap > δ", "Worst gap / δ", "Replications", "CPU (s)")
    for problem, delta in stopping_problems():
        own, runs = {"delta": delta} | options, []
        for seed in range(seeds):
            spent, result = timed(
                minimize, problem.simulate, problem.space, 20_000, "gmia", seed, own
            )
            gap = problem.regret(result.x) / delta
            runs.append((result.stop_reason != "budget", gap, result.replications, spent))
        stopped, gap, used, seconds = np.array(runs).T
        gap, count = gap * stopped, f"{stopped.sum():.0f} of {seeds}"
        false = (gap > 1 + 1e-9).sum()
        row(problem.name, delta, count, false, gap.max(), f"{used.mean():,.0f}", seconds.mean())


def mask(seeds, budgets, options):
    bounds = [(1, 30), (1, 20), (1, 25)]

    def simulate(x, rng):
        return np.square(x - [20, 12, 18]).sum() / 50 + rng.normal()

    def cost(feasible, budget):
        spaces = (Space(bounds, True, feasible) for _ in range(seeds))
        runs = (
            timed(minimize, simulate, s, budget, "gmia", i, options) for i, s in enumerate(spaces)
        )
        return np.mean([spent for spent, _ in runs])

    cost(None, 100)  # the first run pays for imports
    header("Budget", "Full box (s)", "Cut box (s)", "Ratio")
    for budget in budgets:
        full, cut = cost(None, budget), cost(lambda x: x.sum() <= 55, budget)
        row(f"{budget:,}", full, cut, cut / full)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part", choices=["speed", "scale", "mask", "stops", "inventory", "kn", "compare"]
    )
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--options", type=json.loads, default={}, help="for the method, as JSON")
    parser.add_argument("--published", action="store_true", help="the paper's `gmia`")
    parser.add_argument("--method", default="gmia", help="for `compare`")
    parser.add_argument("--budgets", type=int, nargs="+", default=[500, 5000, 20_000])
    arguments = parser.parse_args()
    part, quick, options = arguments.part, arguments.quick, arguments.options
    if arguments.published:
        options = (
            PUBLISHED | ({"confidence": 0} if part in ("stops", "inventory") else {}) | options
        )
    seeds = arguments.seeds or (
        2 if quick else {"compare": 5, "mask": 2, "stops": 30}.get(part, 50)
    )
    if part in ("speed", "scale"):
        {"speed": speed, "scale": scale}[part](quick)
    elif part == "mask":
        mask(seeds, [100] if quick else [3000, 20_000], options)
    elif part == "stops":
        stops(seeds, options)
    elif part == "inventory":
        to_the_stop("gmia", PAPER | options, seeds)
    elif part == "kn":
        to_the_stop("kn", {"delta": 1.0, "common_random_numbers": True} | options, seeds)
    else:
        compare(seeds, [100] if quick else arguments.budgets, arguments.method, options)


if __name__ == "__main__":
    main()
