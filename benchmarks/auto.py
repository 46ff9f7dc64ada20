"""How `auto`'s time and regret follow the budget, the number of variables and an early stop.

Usage: python benchmarks/auto.py {scaling,anytime,variables} [--seeds N]
"""

import argparse

import common
import numpy as np
import rough
from compare_suite import FIRST_SEED, Case

from botorch_ext import minimize, problems


def run(problem, budget, seed, synthetic=False, **settings):
    """The optimiser's CPU seconds, and the regret."""
    case = Case(problem, budget, synthetic=synthetic)
    seconds, result = common.timed(
        minimize, case.simulate, case.space, budget, seed=seed, **settings
    )
    return seconds - case.simulator_seconds, problem.regret(result.x)


def scaling(seeds):
    common.header("Problem", "Budget", "Regret", "Optimiser's CPU s")
    problem = problems.hartman4(noise=1.0)
    for budget in (100, 1000, 10_000, 100_000):
        times, regrets = zip(*(run(problem, budget, seed, True) for seed in seeds), strict=True)
        common.row(problem.name, f"{budget:,}", common.mean_and_error(regrets), np.mean(times))


def anytime(seeds):
    """A run is stopped by an error in the first call beyond a tenth of its budget."""
    common.header("Problem", "Tenth", "Planned for it", "Stopped there", "Ratio")
    for problem, tenth, synthetic in (
        (rough.queues(), 500, False),
        (rough.corner(), 1000, False),
        (problems.inventory(), 500, False),
        (problems.hartman4(noise=1.0), 1000, True),
    ):
        planned, stopped = [run(problem, tenth, seed, synthetic)[1] for seed in seeds], []
        for seed in seeds:
            simulate, calls = Case(problem, 0, synthetic=synthetic).simulate, iter(range(tenth))
            try:
                minimize(
                    lambda x, rng, f=simulate, c=calls: f(x, rng) + 0 * next(c),
                    problem.space,
                    10 * tenth,
                    seed=seed,
                )
            except RuntimeError as error:
                stopped.append(problem.regret(error.result.x))
        ratio = np.mean(stopped) / np.mean(planned)
        common.row(problem.name, tenth, *map(common.mean_and_error, (planned, stopped)), ratio)


def variables(seeds):
    common.header("Variables", "Budget", "Regret", "At the centre", "Optimiser's CPU s", "Peak GB")
    for d in (100, 500):
        problem = rough.bowl(d)
        seconds, regret = run(problem, 10_000, seeds[0])
        centre = problem.regret(np.full(d, 0.5))
        common.row(d, "10,000", regret, centre, seconds, common.peak_gigabytes())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scaling, anytime, variables)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    minimize(lambda x, rng: rng.normal(), [(0, 1)], 30)  # so that no timing includes imports
    for name in arguments.parts:
        parts[name](range(FIRST_SEED, FIRST_SEED + arguments.seeds))
