"""Our ways of running an Ax experiment beside Ax's default, at equal replications."""

import logging
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from scipy import stats

from benchmarks import tables
from benchmarks.measures import gaps, score, search, timed
from benchmarks.problems import rough
from benchmarks.problems.case import Case
from benchmarks.runner import FIRST_SEED, Study, complete
from botorch_ext import problems
from botorch_ext.integrations.ax import auto_strategy, generation_strategy, optimize

BUDGET = 600
COUNTS = (20, 40, 60)  # replications a trial. The first makes an ordinary loop of 30 trials
LONG = 6  # and this one of 100

# The problems, the halves, the budget and the counts were fixed before any run.
TUNED_ON = {
    "queues": rough.queues,
    "rare loss": rough.rare_loss,
    "inventory": problems.inventory,
    "Hartmann-3": problems.hartmann3,
}
HELD_OUT = {
    "kinks": rough.kinks,
    "renewals": rough.renewals,
    "stairs": rough.stairs,
    "funnel": rough.funnel,
}
SETS = {"tuned": TUNED_ON, "held-out": HELD_OUT}


@cache
def case_of(name):
    return Case((TUNED_ON | HELD_OUT)[name](), BUDGET, independent=name == "Hartmann-3")


def configured(case, seed):
    """A client for the problem, whose variables are x0, x1 and so on."""
    logging.disable(logging.WARNING)
    client, space = Client(random_seed=seed), case.space
    parameters = [
        RangeParameterConfig(f"x{i}", (float(low), float(high)), "int" if whole else "float")
        for i, (low, high, whole) in enumerate(
            zip(space.lower, space.upper, space.integer, strict=True)
        )
    ]
    limits = ["x0 - x1 <= -1"] if case.problem.name == "inventory" else None
    client.configure_experiment(parameters, parameter_constraints=limits)
    client.configure_optimization("y" if case.problem.maximize else "-y")
    return client


def point(parameters):
    return np.array([parameters[f"x{i}"] for i in range(len(parameters))], dtype=float)


def ordinary_loop(case, seed, count, strategy=None):
    """One trial at a time, each the mean and standard error of `count` independent replications."""
    client, rng = configured(case, seed), np.random.default_rng(seed)
    if strategy is not None:
        client.set_generation_strategy(strategy(seed))
    for _ in range(case.budget // count):
        for index, parameters in client.get_next_trials(1).items():
            values = [case.simulate(point(parameters), rng) for _ in range(count)]
            client.complete_trial(index, {"y": (np.mean(values), stats.sem(values))})
    return point(client.get_best_parameterization()[0])


def by_optimize(case, seed):
    client = configured(case, seed)
    optimize(client, lambda x, rng: {"y": case.simulate(point(x), rng)}, case.budget, seed)
    return point(client.get_best_parameterization()[0])


PEERS = {f"Ax, {count}": partial(ordinary_loop, count=count) for count in COUNTS}
STRATEGIES = {
    "auto_strategy": lambda seed: auto_strategy(seed=seed),
    "generation_strategy": lambda _: generation_strategy(),
}
OURS = {"optimize": by_optimize, "minimize": search} | {
    f"{name}, {count}": partial(ordinary_loop, count=count, strategy=strategy)
    for count in (COUNTS[0], LONG)
    for name, strategy in STRATEGIES.items()
}
METHODS = PEERS | {f"Ax, {LONG}": partial(ordinary_loop, count=LONG)} | OURS


def run(name, method, seed):
    """Its time is that of planning, and of reading the answer."""
    return score(case_of(name), METHODS[method], seed)


def measures(name, runs):
    """Each method's geometric mean gap, mean gap and mean seconds, if it has all the seeds."""
    found, seeds = {}, {*runs.values("seed")}
    for method, own in gaps(case_of(name), runs).items():
        if len(own) == len(seeds):
            seconds = runs.of(name, method).mean("seconds")
            found[method] = np.array([stats.gmean(own), np.mean(own), seconds])
    if peers := [found[method] for method in PEERS if method in found]:
        chosen = min(peers, key=lambda own: own[0])
        found["Ax, best"] = np.r_[np.min(peers, axis=0)[:2], chosen[2]]
    return found


def regret(arguments):
    runs = complete(arguments, run, paired=True)
    table = {name: measures(name, runs.of(name)) for name in arguments.problems}
    shown = [method for method in METHODS if any(method in own for own in table.values())]
    tables.header("Problem", *shown)
    for name, own in table.items():
        tables.row(name, *(own[method][0] if method in own else "" for method in shown))
    tables.row("CPU s", *(np.mean([o[m][2] for o in table.values() if m in o]) for m in shown))
    pairs = [(method, "Ax, best") for method in shown if not method.startswith("Ax")]
    pairs += [(m, "Ax, " + m.split(", ")[1]) for m in shown if "strategy" in m]
    tables.header("Ratio", "Tuned on", "Held out", "All", "All, by mean gaps", "CPU time")
    for ours, other in [*pairs, ("optimize", "minimize")]:
        ratios = {n: o[ours] / o[other] for n, o in table.items() if ours in o and other in o}
        halves = ([ratios[n][0] for n in half if n in ratios] for half in SETS.values())
        if ratios:
            columns = [*halves, *np.transpose([*ratios.values()])]
            tables.row(f"{ours} / {other}", *map(tables.geometric_mean, columns))


def storage(arguments):
    """The CPU seconds to save, load and read an experiment of 10,000 replications."""
    case, client = case_of("queues"), configured(case_of("queues"), FIRST_SEED)
    optimize(client, lambda x, rng: {"y": case.simulate(point(x), rng)}, 10_000, FIRST_SEED)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "experiment.json"
        saving, _ = timed(client.save_to_json_file, str(path))
        loading, client = timed(Client.load_from_json_file, str(path))
        reading, _ = timed(client.get_best_parameterization)
        tables.header("Trials", "MB", "Save, s", "Load, s", "Best arm, s")
        tables.row(len(client.summarize()), path.stat().st_size / 1e6, saving, loading, reading)


STUDY = Study(
    [regret, storage], seeds=5, problems=SETS, methods=METHODS, ours=OURS, stored="ax_peers.jsonl"
)
