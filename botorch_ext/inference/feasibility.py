"""The chance that a mean is within its limit."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from botorch_ext.inference import estimates, tails
from botorch_ext.inference.extremes import may_lack_variance
from botorch_ext.objectives.goal import Limit
from botorch_ext.objectives.statistics import Statistic
from botorch_ext.run import Run
from botorch_ext.settings import SETTINGS


class Excess(NamedTuple):
    """What is known of the amounts by which an output's means, at some points, break a limit.

    Attributes:
        mean: The estimates. They are feasible if not positive.
        variance: Their variances.
        worth: How many replications each is as good as.
        dof: The degrees of freedom of the variances.
        jump: The size of the noise's long steps towards the limit, for all or for each.
    """

    mean: np.ndarray
    variance: np.ndarray
    worth: np.ndarray
    dof: float
    jump: Any

    def chance(self) -> np.ndarray:
        """That each mean is within the limit.

        A sample that has missed its jumps looks both safer and surer. So the variance is the one
        that it would have if the mean were at the limit, as in Wilson's (1927) test.
        """
        room = -self.mean
        with np.errstate(divide="ignore", invalid="ignore"):
            sd = np.sqrt(self.variance + self.jump * room.clip(0) / self.worth)
            chance = special.stdtr(max(self.dof, 1), room / sd)
        return np.where(sd == 0, room >= 0, np.nan_to_num(chance, nan=0.5))

    def needed(self, confidence: float) -> np.ndarray:
        """The room that would make `chance` reach `confidence`."""
        z = special.stdtrit(max(self.dof, 1), confidence)
        return estimates.half_width(z * np.sqrt(self.variance), self.jump, self.worth, z)


def jump_towards(run: Run, limit: Limit, row: int, worth: float) -> float:
    """`Excess.jump` around a site, in a `run` that is about the limited output."""
    jumps = None if is_certain(run) else tails.jumps(run, row, worth, chance=0)
    return 0.0 if jumps is None else jumps[limit.sign > 0]


def with_unseen(run: Run, limit: Limit, row: int, jump: Any) -> Any:
    """`jump`, lengthened if the tail around a site is so long that it goes on beyond any output.

    A statistic has a variance if its outputs do, however uneven its pseudo-observations look.
    """
    has_none = np.any(jump) and may_lack_variance(run.about(limit.output), row)
    if has_none and isinstance(limit.output, Statistic):
        has_none = any(may_lack_variance(run.about(name), row) for name in limit.output.outputs)
    return SETTINGS.unseen_jumps * jump if has_none else jump


def is_certain(run: Run) -> bool:
    """Whether one replication gives a site's mean."""
    return run.is_deterministic or estimates.is_exact(run)


def by_sample(run: Run, row: int, rivals: int = 1) -> float:
    """The chance that a site meets every limit, by its own outputs, as the best of its `rivals`."""
    chance = 1.0
    for limit in run.goal.limits:
        own = run.about(limit.output)
        n, mean = own.observations.count[[row]], own.observations.mean[[row]]
        noise, dof = (0.0, 1) if is_certain(own) else estimates.own_noise(own, row)
        excess = limit.sign * (mean - limit.level)
        jump = with_unseen(run, limit, row, jump_towards(own, limit, row, n.item()))
        chance *= Excess(excess, noise / n, n, dof, jump).chance().item()
    return max(0.0, 1 - rivals * (1 - chance))
