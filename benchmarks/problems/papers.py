"""The problems of `botorch_ext.problems` with their budgets. All took part in tuning `auto`."""

from functools import partial

from benchmarks.problems.case import Case, SimOptProblem
from botorch_ext import problems

# For stock BoTorch, with three of SimOpt's.
NINE = {
    "peaks": lambda: Case(problems.peaks(), 5000, 40, 40, independent=True),
    "camel-back": lambda: Case(problems.camel_back(), 7930, 130, 21, independent=True),
    "Hartmann-3": lambda: Case(problems.hartmann3(), 8450, 130, 30, independent=True),
    "Hartman6": lambda: Case(problems.hartman6(noise=0.5), 2000, 25, 40, independent=True),
    "inventory": lambda: Case(problems.inventory(), 2000, 40, 20),
    "vessel": lambda: Case(problems.vessel(), 2000, 32, 30),
    "AMBULANCE-1": lambda: Case(SimOptProblem("AMBULANCE-1"), 1000, 20, 25, fresh=400),
    "PARAMESTI-1": lambda: Case(SimOptProblem("PARAMESTI-1"), 1000, 20, 20),
    "SSCONT-1": lambda: Case(SimOptProblem("SSCONT-1", [(0, 2000), (0, 2000)]), 1000, 20, 20),
}


def _small(title):
    name, budget = title.split()
    return Case(getattr(problems, name)(), int(budget), independent=name != "inventory")


SMALL = {
    title: partial(_small, title)
    for title in (
        *("branin 30", "camel_back 50", "goldstein_price 100", "hartmann3 80", "hartman4 50"),
        *("hartman4 150", "rosenbrock4 100", "hartman6 150", "inventory 100"),
    )
}
