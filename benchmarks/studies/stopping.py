"""Whether `result.gap` and a stop on `tolerance` are true, and how soon the stop comes."""

from functools import cache, partial

import numpy as np
import torch

from benchmarks import tables
from benchmarks.measures import fit, score, search
from benchmarks.problems import multimodal, rough
from benchmarks.problems.case import Case
from benchmarks.runner import Keeper, Study
from botorch_ext import problems
from botorch_ext.acquisition import optimality_gap
from botorch_ext.models import StochasticKrigingGP

CAP = 20_000  # the budget of a run that has a tolerance
# Each problem, its tolerance, and the budget of a run that has none. All took part in tuning.
CASES = {
    "branin": (lambda: problems.branin(noise=0.2), 0.02, 500),
    "camel-back": (problems.camel_back, 0.1, 1500),
    "hartman4": (lambda: problems.hartman4(noise=0.2), 0.05, 1000),
    "peaks": (problems.peaks, 0.5, 3000),
    "gramacy-lee": (problems.gramacy_lee, 0.1, 1000),
    "queues": (rough.queues, 0.3, 1000),
    "well": (rough.well, 0.05, 600),
    "rare_loss": (rough.rare_loss, 1.0, 2000),
    "eggholder": (lambda: multimodal.TUNED_AUTO["Eggholder"]().problem, 10.0, 3000),
    "alpine": (lambda: multimodal.TUNED_AUTO["Alpine-4"]().problem, 1.0, 3000),
    "hartmann3": (problems.hartmann3, 0.15, 2000),
    "goldstein-price": (lambda: problems.goldstein_price(noise=0.2), 0.1, 1000),
    "inventory": (problems.inventory, 0.5, 1000),
    "basins": (rough.basins, 3.0, 1500),
    "cliff": (rough.cliff, 0.1, 1000),
    "corner": (rough.corner, 0.3, 3000),
    "staffing": (rough.staffing, 1.0, 1000),
}
SMOOTH = ("branin", "camel-back", "hartman4", "goldstein-price", "hartmann3", "inventory")
# The first two took part in the design of `optimality_gap`, and the others did not.
ONLY_MODELLED = ("ackley2", "griewank2", "levy2", "schwefel2", "xiong", "ripples", "rosenbrock4")
MANY_BASINS = ("Eggholder", "Hölder table", "Michalewicz-3", "Alpine-4")
BUDGETS = np.round(40 * 1.5 ** np.arange(16)).astype(int).tolist()


@cache
def problem_of(name):
    return CASES[name][0]()


def run(name, method, seed):
    """The `method` is a budget to spend, or "stop"."""
    problem, stops = problem_of(name), method == "stop"
    # Shared streams would cancel the added noise of the papers' test functions.
    is_added = problem.source != "ours" and name != "inventory"
    case = Case(problem, CAP if stops else method, independent=is_added)
    return score(case, partial(search, tolerance=CASES[name][1] if stops else None), seed)


def claims(arguments):
    get, seeds = Keeper(arguments, run).get, arguments.seeds
    titles = ("Tolerance", "Stopped", "Within it", "Median spent", "Budget", "Finite gaps", "True")
    tables.header("Problem", *titles, "Median gap", "Median regret")
    totals = np.zeros(4, dtype=int)
    for name in arguments.problems:
        _, tolerance, budget = CASES[name]
        stopped = [r for seed in seeds if (r := get(name, "stop", seed))["reason"] == "tolerance"]
        spent = [get(name, budget, seed) for seed in seeds]
        finite = [r for r in spent if r["gap"] < np.inf]
        within = sum(r["regret"] <= tolerance for r in stopped)
        true = sum(r["regret"] <= r["gap"] + 1e-12 for r in finite)
        totals += within, len(stopped), true, len(finite)
        tables.row(
            name,
            tolerance,
            f"{len(stopped)}/{len(seeds)}",
            within,
            f"{np.median([r['spent'] for r in stopped]):,.0f}" if stopped else "",
            f"{budget:,}",
            f"{len(finite)}/{len(seeds)}",
            true,
            *(float(np.median([r[part] for r in spent])) for part in ("gap", "regret")),
        )
    print("\nTrue: {} of {} stops, and {} of {} finite gaps.".format(*totals))


def promptness(arguments):
    """Hindsight is the least of `BUDGETS` at which 95% of runs are within the tolerance."""
    tables.header("Problem", "Tolerance", "Hindsight", "Median stop", "Ratio", "Within 5 times")
    get, seeds = Keeper(arguments, run).get, arguments.seeds
    for name in [name for name in arguments.problems if name in SMOOTH]:
        tolerance = CASES[name][1]
        for enough in BUDGETS:
            missed = (seed for seed in seeds if get(name, enough, seed)["regret"] > tolerance)
            if len([*zip(range(1 + len(seeds) // 20), missed, strict=False)]) <= len(seeds) // 20:
                break
        ends = [get(name, "stop", seed) for seed in seeds]
        soon = sum(r["reason"] == "tolerance" and r["spent"] <= 5 * enough for r in ends)
        median, prompt = float(np.median([r["spent"] for r in ends])), f"{soon}/{len(seeds)}"
        tables.row(name, tolerance, f"{enough:,}", f"{median:,.0f}", median / enough, prompt)


def modelled(problem, seed):
    """A fitted model of 15 well-spread sites a variable, the bounds, and its regret."""
    space, sign, rng = problem.space, 1 if problem.maximize else -1, np.random.default_rng(seed)
    X = space.sample(15 * space.dim, rng).repeat(10, 0)
    Y = np.array([[problem.simulate(x, rng)] for x in X])
    model = fit(StochasticKrigingGP(torch.tensor(X * 1.0), torch.tensor(Y)))
    best = X[(sign * model.posterior(torch.tensor(X * 1.0)).mean).argmax()]
    return model, torch.tensor(np.array([space.lower, space.upper])), problem.regret(best)


def models(arguments):
    """`optimality_gap` on a `StochasticKrigingGP`, also on problems that only this part has."""
    tables.header("Problem", "Finite", "True", "Median gap", "Median regret")
    names, seeds = arguments.problems, arguments.seeds
    chosen = {name: problem_of(name) for name in names if name in (*SMOOTH, "gramacy-lee", "peaks")}
    if names == list(CASES):
        chosen |= {name: getattr(problems, name)() for name in ONLY_MODELLED}
        chosen |= {name: multimodal.TUNED_AUTO[name]().problem for name in MANY_BASINS}
    for name, problem in chosen.items():
        cases = (modelled(problem, seed) for seed in seeds)
        found = [(optimality_gap(m, box, maximize=problem.maximize), r) for m, box, r in cases]
        finite = [regret <= gap for gap, regret in found if gap < np.inf]
        tables.row(name, f"{len(finite)}/{len(seeds)}", sum(finite), *np.median(found, axis=0))


STUDY = Study([claims, promptness, models], seeds=10, problems={"all": CASES}, methods=["auto"])
