"""The lattice model: speed, scale, the paper's experiment, and `gmia` against `auto`.

python benchmarks/lattice.py {speed,scale,inventory,kn,compare} [--quick]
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
    nodes, theta = model.nodes, model.theta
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


def compare(seeds, budgets, options):
    header("Problem", "Budget", "gmia gap", "auto gap", "gmia CPU (s)", "auto CPU (s)")
    for problem in integer_problems():
        for budget in budgets:
            gaps, seconds = [], []
            for method, own in (("gmia", options), ("auto", {})):
                runs = [
                    timed(minimize, problem.simulate, problem.space, budget, method, seed, own)
                    for seed in range(seeds)
                ]
                gaps.append(mean_and_error([problem.regret(result.x) for _, result in runs]))
                seconds.append(np.mean([spent for spent, _ in runs]))
            row(problem.name, budget, *gaps, *seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "scale", "inventory", "kn", "compare"])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--options", type=json.loads, default={}, help="for the method, as JSON")
    arguments = parser.parse_args()
    part, quick, options = arguments.part, arguments.quick, arguments.options
    seeds = arguments.seeds or (2 if quick else 5 if part == "compare" else 50)
    if part in ("speed", "scale"):
        {"speed": speed, "scale": scale}[part](quick)
    elif part == "inventory":
        to_the_stop("gmia", PAPER | options, seeds)
    elif part == "kn":
        to_the_stop("kn", {"delta": 1.0, "common_random_numbers": True} | options, seeds)
    else:
        compare(seeds, [100] if quick else [500, 5000], options)


if __name__ == "__main__":
    main()
