"""Caveats on what the noise at an answer may hide from its intervals and its feasibility."""

from dataclasses import replace

import numpy as np

from botorch_ext.inference import estimates
from botorch_ext.inference.extremes import may_lack_variance
from botorch_ext.run import Run

_LONG_TAIL = (
    "The noise of {} has so long a tail that it may have no variance. Its mean then depends on "
    "outputs beyond any seen, and the claims about it may be too sure. Cap the output, or use one "
    "with a shorter tail, such as its logarithm or whether it exceeds a level."
)
_FORMULA = (
    "No repeat of {!r} has differed, so `feasibility` takes it for a formula of x. That leaves out "
    "any event that has not happened yet, whose chance at x may be up to {:.2g} a replication. If "
    "it is a formula, return it as `Estimate(value, 0)`. If not, raise `budget`."
)
_CENSORED = (
    "{:,} replications at x failed, and {} is of the others alone. If the failures were extreme "
    "outputs, even a few make it far too mild. Return what such a replication really costs."
)


def about_noise(run: Run, x: np.ndarray) -> list[str]:
    """Names what only seems exact, a tail that failures may have cut, and one that is too long."""
    data, row = run.observations, run.observations.index(x)
    if row is None or run.is_deterministic:
        return []
    failed = int(data.failures[row])
    notes = [_CENSORED.format(failed, one) for one in run.goal.statistics if failed and one.levels]
    for name in dict.fromkeys(limit.output for limit in run.goal.limits):
        own = run.about(name)
        if estimates.is_exact(own) and own.observations.stated[row] != 0:
            notes.append(_FORMULA.format(name, estimates.rarity(own, x)))
    runs = {repr(name): run.about(name) for name in data.outputs} or {
        "the output": replace(run, observations=data.plain)
    }
    return notes + [
        _LONG_TAIL.format(name) for name, own in runs.items() if may_lack_variance(own, row)
    ]
