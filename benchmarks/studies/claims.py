"""How often the package's claims are true: intervals, `reached` and `guaranteed`."""

import numpy as np
import torch

from benchmarks import tables
from benchmarks.problems.case import keyed
from benchmarks.runner import Study
from botorch_ext import Space, fit_to_precision, minimize

SQUARE = [(0, 1)] * 2


def bowl(x):
    """From 0 to about 1 on the unit square."""
    return (x[..., 0] - 0.3) ** 2 + 1.5 * (x[..., 1] - 0.6) ** 2


def raised(x):
    return 1 + 2 * bowl(x)


def shortfall(x, rng):
    """A newsvendor's cost, which is constant up to rounding above the highest demand."""
    stock, demand = 30 + 120 * x[0], rng.uniform(30, 70)
    used = min(demand, stock)
    return 0.1 * used + 0.1 * (stock - used) + 3 * (demand - used) + x[1]


def _of_mean(mean, draw):
    return mean, lambda x, rng: draw(mean(x), keyed(x, rng))


# The true mean, and one replication. Those that are not keyed by `x` share their luck across sites.
OUTPUTS = {
    "Normal": _of_mean(bowl, lambda mean, rng: rng.normal(mean, 0.5)),
    "Student, 3 df": _of_mean(bowl, lambda mean, rng: mean + 0.3 * rng.standard_t(3)),
    "Lognormal, σ = 1": _of_mean(raised, lambda mean, rng: mean * rng.lognormal(-0.5, 1)),
    "Zero-inflated, 80%": (
        raised,
        lambda x, rng: (rng.random() < 0.2) * rng.exponential(5 * raised(x)),
    ),
    "Rare loss, 1% to 3%": (
        lambda x: 10 * x[..., 1] + 500 * (0.03 - 0.02 * x[..., 1]) + bowl(x),
        lambda x, rng: 10 * x[1] + 500 * (rng.random() < 0.03 - 0.02 * x[1]) + bowl(x),
    ),
    "Constant in part": (
        lambda x: 3 + 12 * x[0] + 3 * max(0, 40 - 120 * x[0]) ** 2 / 80 + x[1],
        shortfall,
    ),
    "Penalised, 1e10": _of_mean(
        lambda x: 1e10 if x.sum() > 1.1 else bowl(x), lambda mean, rng: rng.normal(mean, 0.5)
    ),
    "0/1, best mean 0.3": _of_mean(lambda x: 0.3 + bowl(x) / 2, lambda p, rng: rng.random() < p),
    "0/1, best mean 0.02": (
        lambda x: 0.02 + bowl(x) / 2,
        lambda x, rng: rng.random() < 0.02 + bowl(x) / 2,
    ),
}


def intervals(name, seeds, budget):
    """How many intervals cover, how many have no limits, and their median width."""
    mean, simulate = OUTPUTS[name]
    runs = [minimize(simulate, SQUARE, budget, seed=seed) for seed in seeds]
    widths = [np.ptp(r.interval) for r in runs]
    covered = sum(r.interval[0] <= mean(r.x) <= r.interval[1] for r in runs)
    return int(covered), int(np.isinf(widths).sum()), float(np.median(widths))


def coverage(arguments):
    names, seeds, budgets = arguments.problems, arguments.seeds, (30, 200, 2000)
    tables.header("Output", *(f"{t}, {b:,}" for b in budgets for t in ("Covered", "Width")))
    total = 0
    for name in names:
        found = [intervals(name, seeds, budget) for budget in budgets]
        total += sum(covered for covered, _, _ in found)
        tables.row(name, *(v for c, n, w in found for v in (f"{c} ({n} unlimited)" if n else c, w)))
    print(f"\nCovered in {total} of {len(names) * len(budgets) * len(seeds)} runs")


def precision(arguments):
    """A claim is false at a point whose error exceeds the 10% asked, which 1% of points may."""

    def bump(x):
        return 10 + 5 * np.exp(-((x - [0.35, 0.6]) ** 2).sum(-1) / 0.03)

    surfaces = {
        "Rare loss, 2% to 4%": (
            lambda x: 14 + 4 * x[..., 0],
            lambda x, rng: 10 + 200 * (rng.random() < 0.02 + 0.02 * x[0]),
            1,
        ),
        "Lognormal, σ = 1": (
            lambda x: 1 + x[..., 0],
            lambda x, rng: (1 + x[0]) * rng.lognormal(-0.5, 1),
            1,
        ),
        "0/1": (lambda x: 0.3 + 0.3 * x[..., 0], lambda x, rng: rng.random() < 0.3 + 0.3 * x[0], 1),
        "A bump, normal": (bump, lambda x, rng: rng.normal(bump(x), 2), 2),
    }
    tables.header(
        "Output", "Variables", "Reached", "Points over 10%, %", "Worst error, %", "Replications"
    )
    for name, (mean, simulate, d) in surfaces.items():
        X = Space([(0, 1)] * d).sample(1000, 0)
        runs = [
            fit_to_precision(simulate, [(0, 1)] * d, seed=s, budget=6000) for s in arguments.seeds
        ]
        claims = [
            r.model.posterior(torch.tensor(X)[:, None]).mean.flatten() for r in runs if r.reached
        ]
        errors = np.abs(np.array(claims) / mean(X) - 1) if claims else np.zeros(1)
        spent = f"{np.mean([r.replications for r in runs]):,.0f}"
        tables.row(
            name,
            d,
            f"{len(claims)}/{len(runs)}",
            100 * (errors > 0.1).mean(),
            100 * errors.max(),
            spent,
        )


def selection(arguments):
    """`kn` on five solutions of which the best leads by just δ, at 95%."""
    draws = {
        "Normal": lambda mean, rng: rng.normal(mean, 2),
        "Student, 3 df": lambda mean, rng: mean + rng.standard_t(3),
        "Lognormal, σ = 1": lambda mean, rng: mean * rng.lognormal(-0.5, 1),
        "Zero-inflated, 80%": lambda mean, rng: (rng.random() < 0.2) * rng.exponential(5 * mean),
        "Rare loss": lambda mean, rng: 100 * (rng.random() < mean / 100),
        "0/1": lambda mean, rng: 10 * (rng.random() < mean / 10),
    }
    tables.header("Output", "Runs", "Guaranteed", "Guaranteed and wrong")
    space, seeds = Space([(0, 4)], integer=True), arguments.seeds
    for name, draw in draws.items():
        runs = [
            minimize(
                lambda x, rng, f=draw: f(2 + (x[0] != 3), rng), space, 3000, "kn", s, {"delta": 1}
            )
            for s in range(seeds[0], seeds[0] + 5 * len(seeds))
        ]
        claims = [r.x[0] for r in runs if r.details["guaranteed"]]
        tables.row(name, len(runs), len(claims), sum(x != 3 for x in claims))


STUDY = Study([coverage, precision, selection], seeds=20, problems={"all": OUTPUTS})
