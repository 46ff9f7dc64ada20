"""SimOpt's problems and rough ones. Each box, and what is held out, was fixed before any run."""

from functools import cache, partial

from benchmarks.problems import rough
from benchmarks.problems.case import Case, SimOptProblem


def _simopt(name, bounds, fresh, integer=None):
    problem = SimOptProblem(name, bounds, integer)
    return Case(problem, problem.original.factors["budget"], fresh=fresh)


def _rough(make, budget):
    return Case(make(), budget)


def _cases(simopt, ours):
    return {
        **{name: partial(_simopt, name, *given) for name, given in simopt.items()},
        **{make.__name__: partial(_rough, make, budget) for make, budget in ours.items()},
    }


# Each SimOpt problem's box, and the fresh replications that judge an answer.
TUNED_ON = _cases(
    {
        "AMBULANCE-1": (None, 300),
        "CNTNEWS-1": ([(0, 2)], 5000),
        "DYNAMNEWS-1": ([(0, 10)] * 10, 1000),
        "EXAMPLE-1": ([(-3, 7)] * 2, 100),
        "EXAMPLE-2": (None, 100),
        "HOTEL-1": (None, 40),
        "IRONORECONT-1": ([(0, 200)] * 3, 1000),
        "PARAMESTI-1": (None, 5000),
        "RMITD-1": ([(0, 200)] * 3, 5000),
        "SAN-1": ([(0.01, 10)] * 13, 5000),
        "SSCONT-1": ([(0, 2000)] * 2, 2000),
        "FACSIZE-2": ([(0, 500)] * 3, 5000),
    },
    {
        rough.queues: 3000,
        rough.bowl: 5000,
        rough.rosenbrock: 3000,
        rough.cliff: 2000,
        rough.rare_loss: 5000,
        rough.well: 2000,
        rough.magnitudes: 2000,
        rough.corner: 3000,
    },
)
# Once held out. Their losing runs have since been studied, so they no longer count as unseen.
STUDIED = _cases(
    {
        "AMUSEMENTPARK-1": (None, 40),
        "DUALSOURCING-1": ([(0, 200)] * 2, 200),
        "FIXEDSAN-1": ([(0.01, 10)] * 13, 5000),
        "IRONORE-1": ([(0, 200), (0, 10_000), (0, 200), (0, 200)], 1000, [1]),
        "MM1-1": ([(0.1, 10)], 200),
        "TABLEALLOCATION-1": ([(0, 40), (0, 20), (0, 13), (0, 10)], 1000),
    },
    {rough.newsvendors: 2000, rough.ridge: 5000, rough.basins: 3000, rough.staffing: 2000},
)
HELD_OUT = _cases(
    {"NETWORK-1": (None, 100)},
    {
        rough.kinks: 3000,
        rough.lots: 3000,
        rough.renewals: 4000,
        rough.stairs: 1500,
        rough.funnel: 3000,
        rough.sparse: 3000,
        rough.spares: 2000,
    },
)
SETS = {"tuned": TUNED_ON, "studied": STUDIED, "held-out": HELD_OUT}
CASES = {name: cache(make) for cases in SETS.values() for name, make in cases.items()}
