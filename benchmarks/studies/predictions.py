"""How often `Result.predict` covers the true mean, and whether `effects` shades the truth.

The runs are kept as pickles, so the command resumes, and a change to `predict` needs no new runs.
"""

import pickle
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import tables
from benchmarks.problems import limited, quick, rough
from benchmarks.runner import RESULTS, Study
from botorch_ext import minimize, problems

POINTS = 100  # near the answer, and as many anywhere
STEPS = (0.005, 0.1)  # the least and the most standard deviation of a near point, in ranges


def of_quick(case):
    return case.simulate, case.space, lambda x: {"output": case.mean(x)}, case.aims


def plain(make, independent=False):
    return of_quick(quick.of_problem(make(), independent=independent))


def with_limits(make):
    case = make()
    return (
        case.simulate,
        case.space,
        case.mean,
        {"objective": "cost", "subject_to": case.subject_to},
    )


TUNED_ON = {
    **{
        name: lambda name=name: of_quick(quick.CASES[name]())
        for name in (
            *("bowl", "ridge", "rosenbrock", "magnitudes", "cliff", "crashes", "queues"),
            *("newsvendors", "rare loss", "chance", "basins", "well", "peaks", "gramacy-lee"),
            *("staffing", "inventory", "policies", "branin 30", "hartman6 120"),
        )
    },
    **{
        name: partial(with_limits, limited.TUNED_ON[name])
        for name in ("disc", "tandem", "waves", "stockouts", "servers")
    },
}
HELD_OUT = {
    **{
        name: partial(plain, getattr(problems, name), independent=True)
        for name in ("hartmann3", "rosenbrock4", "sphere6", "griewank2", "schwefel2", "xiong")
    },
    **{
        name: partial(plain, getattr(rough, name))
        for name in ("kinks", "lots", "renewals", "stairs", "funnel", "spares", "sparse")
    },
    **{name: partial(with_limits, make) for name, make in limited.HELD_OUT.items()},
}


def result_of(name, seed, arguments):
    path = arguments.results / f"{name}-{arguments.budget}-{seed}.pickle"
    if not path.exists():
        simulate, space, _, aims = (TUNED_ON | HELD_OUT)[name]()
        with warnings.catch_warnings(action="ignore"):
            result = minimize(simulate, space, arguments.budget, seed=seed, **aims)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(result))
    return pickle.loads(path.read_bytes())


def places(result, seed):
    """Points near the answer and points anywhere, as the simulator takes them."""
    space, rng = result.observations.space, np.random.default_rng(seed)
    domain, shape = space.domain, (POINTS, space.dim)
    steps = rng.normal(size=shape) * np.geomspace(*STEPS, POINTS)[:, None]
    near = domain.shift(np.tile(space.encode(result.x), (POINTS, 1)), steps)
    far = domain.from_unit(rng.random(shape))
    return [[space.decode(x) for x in X[domain.contains(X)]] for X in map(domain.snap, (near, far))]


def judge(result, mean, seed):
    """Arrays for the near points and the far ones, for the curves, and for their shading."""
    found, data = {}, result.observations
    # An output that is a formula would be too easy.
    noisy = [name for name in data.outputs if data.of(name).noisy.any()] or ["output"]
    for where, points in zip(("near", "far"), places(result, seed), strict=True):
        rows = []
        for x, prediction in zip(points, result.predict(points), strict=True):
            for output in noisy:
                guess, (low, high) = one = prediction[output]
                truth = mean(x)[output]
                rows.append((low <= truth <= high, high - low, abs(guess - truth), one.is_thin))
        found[where] = np.array(rows, dtype=float)
    curves, space = result.effects(curves=True), result.observations.space
    found["curves"], found["shaded"], at_answer = [], [], mean(result.x)
    for row in curves[curves["output"].isin(noisy)].iloc[::5].to_dict("records"):
        x = result.x.copy()
        x[row["variable"] if space.names else int(row["variable"][2:-1])] = row["value"]
        truth = mean(x)
        change, slack = truth[row["output"]] - at_answer[row["output"]], 1e-9
        if 0 < row["change high"] - row["change low"] < np.inf:
            found["curves"].append(
                row["change low"] - slack <= change <= row["change high"] + slack
            )
        if row["breaks a limit"]:
            found["shaded"].append(
                any(
                    truth[name] < (-np.inf if low is None else low)
                    or truth[name] > (np.inf if high is None else high)
                    for name, (low, high) in result.subject_to.items()
                )
            )
    return found


def report(title, runs):
    cells = []
    for where in ("near", "far"):
        covers, width, error, is_thin = np.vstack([run[where] for run in runs]).T
        is_told = np.isfinite(width)
        is_open = is_told & (width > 0)
        ratio = np.median(width[is_open] / 2 / error[is_open].clip(1e-300))
        cells += [f"{covers[is_told].mean():.1%}", f"{ratio:.1f}"]
        cells.append(f"{is_thin.mean():.0%} ({1 - is_told.mean():.0%})")
    curves, shaded = (np.concatenate([run[key] for run in runs]) for key in ("curves", "shaded"))
    right = f"{shaded.sum():,.0f} of {len(shaded):,}" if len(shaded) else ""
    tables.row(title, len(runs), *cells, f"{curves.mean():.1%}", right)


def coverage(arguments):
    columns = [f"{w}: {c}" for w in ("Near", "Far") for c in ("covers", "width", "thin")]
    tables.header("Problem", "Runs", *columns, "Curves cover", "Shading is right")
    everything = []
    for name, make in (TUNED_ON if arguments.tuned_on else HELD_OUT).items():
        runs = [judge(result_of(name, s, arguments), make()[2], s) for s in arguments.seeds]
        report(name, runs)
        everything += runs
    report("**All**", everything)


STUDY = Study(
    [coverage],
    seeds=12,
    first_seed=9000,
    options={
        "--tuned-on": {"action": "store_true", "help": "in place of those held out"},
        "--budget": {"type": int, "default": 300},
        "--results": {"type": Path, "default": RESULTS / "predictions"},
    },
)
