"""`auto` when it is stopped early, and in hundreds of variables."""

import numpy as np

from benchmarks import tables
from benchmarks.measures import peak_gigabytes, score, search, warm_up
from benchmarks.problems import rough
from benchmarks.problems.case import Case
from benchmarks.runner import Study
from botorch_ext import minimize, problems


def interrupted(case, seed):
    """A run with ten times the case's budget, which an error ends in the first call beyond that."""
    calls = iter(range(case.budget))

    def simulate(x, rng):
        next(calls)
        return case.simulate(x, rng)

    try:
        minimize(simulate, case.space, 10 * case.budget, seed=seed)
    except RuntimeError as error:
        return error.result


def anytime(arguments):
    tables.header("Problem", "Tenth", "Planned for it", "Stopped there", "Ratio")
    for case in (
        Case(rough.queues(), 500),
        Case(rough.corner(), 1000),
        Case(problems.inventory(), 500),
        Case(problems.hartman4(noise=1.0), 1000, independent=True),
    ):
        planned, stopped = (
            [score(case, solve, seed)["regret"] for seed in arguments.seeds]
            for solve in (search, interrupted)
        )
        regrets = map(tables.mean_and_error, (planned, stopped))
        tables.row(case.problem.name, case.budget, *regrets, np.mean(stopped) / np.mean(planned))


def variables(arguments):
    warm_up()
    tables.header("Variables", "Budget", "Regret", "At the centre", "Optimiser's CPU s", "Peak GB")
    for d in (100, 500):
        case = Case(rough.bowl(d), 10_000)
        run, centre = score(case, search, arguments.seeds[0]), case.problem.regret(np.full(d, 0.5))
        tables.row(d, f"{case.budget:,}", run["regret"], centre, run["seconds"], peak_gigabytes())


STUDY = Study([anytime, variables], seeds=10)
