"""The time, the memory and the true quality of a run."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import botorch_ext


def timed(function, *args, **kwargs):
    """The CPU seconds that a call takes, and its result."""
    start = time.process_time()
    result = function(*args, **kwargs)
    return time.process_time() - start, result


def peak_gigabytes():
    """This process's largest resident size so far (Linux). `getrusage` would count its parent's."""
    kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return int(kilobytes) * 1024 / 1e9


def in_own_process(function, *args):
    """The result of a call whose peak memory must be its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


@cache
def warm_up(method="auto"):
    """One short run, so that no timing includes imports."""
    botorch_ext.minimize(lambda x, rng: rng.normal(), [(0, 1)], 40, method)


def fit(model):
    """Fit any BoTorch model in the usual way."""
    from botorch.fit import fit_gpytorch_mll
    from gpytorch.mlls import ExactMarginalLogLikelihood

    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def search(case, seed, **settings):
    """The result of `minimize` or `maximize` on a `Case`."""
    call = botorch_ext.maximize if case.problem.maximize else botorch_ext.minimize
    return call(case.simulate, case.space, case.budget, seed=seed, **settings)


def score(case, solve, seed):
    """The measures of `solve(case, seed)`, which gives a point, a `Result`, or None if unsuited.

    The seconds leave out the simulator's.
    """
    before, calls = case.simulator_seconds, case.calls
    seconds, x = timed(solve, case, seed)
    if x is None:
        return None
    measures = {"seconds": round(seconds - (case.simulator_seconds - before), 2)}
    if isinstance(x, botorch_ext.Result):
        measures |= {"interval": x.interval, "gap": x.gap, "reason": x.stop_reason}
        x = x.x
    measures |= {"spent": case.calls - calls, "truth": case.truth(x)}
    if case.optimum is not None:
        measures["regret"] = case.sign * (measures["truth"] - case.optimum)
    return measures


def gaps(case, runs, floor=1e-3):
    """Each method's gaps to the optimum, or else to the best answer, plus a share of that value."""
    best = (
        min(case.sign * runs.values("truth")) if case.optimum is None else case.sign * case.optimum
    )
    found = {}
    for r in runs:
        found.setdefault(r["method"], []).append(case.sign * r["truth"] - best + floor * abs(best))
    return found


def covered(runs):
    """How many intervals hold the truth, as text."""
    return f"{sum(r['interval'][0] <= r['truth'] <= r['interval'][1] for r in runs)}/{len(runs)}"
