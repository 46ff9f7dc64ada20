"""`fit_to_precision`: simulate until a model of the whole surface is accurate enough."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

from botorch_ext.algorithms.base import Algorithm, Recommendation
from botorch_ext.algorithms.bounded_error import RULES, BoundedError, Target, Verdict
from botorch_ext.checks import check_choice, check_number
from botorch_ext.driver import Driver, RunSettings
from botorch_ext.observations import Observations
from botorch_ext.optimizer import Optimizer
from botorch_ext.result import Result
from botorch_ext.running.replication import Simulator


@dataclass(frozen=True, eq=False, repr=False)
class PrecisionResult(Result):
    """A fitted `model`, and how precise it is. `x`, `mean` and `interval` are of its worst point.

    Attributes:
        reached: Whether the precision holds at every point of the grid.
        error_ratio: The largest half-width of an interval on the grid, over the most that the
            target allows there. Above 1, the precision is not reached.
        message: The outcome in words, with what to try if it fell short.
    """

    reached: bool
    error_ratio: float
    message: str

    def _summary(self) -> list[tuple[str, str]]:
        lines = [line for line in super()._summary() if line[0] not in ("x", "mean")]
        return [("reached", str(self.reached)), *lines, ("message", self.message)]


def fit_to_precision(
    simulate: Simulator,
    space: Any,
    relative_error: float = 0.1,
    confidence: float = 0.99,
    seed: int = 0,
    *,
    absolute_error: float = 0.0,
    budget: int = 100_000,
    method: str = "minimax",
    options: Mapping[str, Any] | None = None,
    observations: Observations | None = None,
    device: Any = "cpu",
    **settings: Unpack[RunSettings],
) -> PrecisionResult:
    """Simulate until stochastic Kriging predicts the mean output to a given precision everywhere.

    The run stops when `z sd ≤ max(|mean| γ / (1 + γ), absolute_error)` on a fine grid (Tongarlak,
    Ankenman and Nelson, equation 10). It warns if it spends the budget first, or finds that the
    mean crosses zero, where no relative error can hold.

    Args:
        simulate: `simulate(x, rng)` runs one replication and returns one number.
        space: A `Space`, a list of `(low, high)` pairs, or a `2 x d` tensor of bounds.
        relative_error: `γ`, the error allowed as a share of the true mean.
        confidence: The probability with which that holds at any one point.
        seed: Fixes the design and every replication's random stream.
        absolute_error: An error that is allowed however small the mean is.
        budget: The most calls of `simulate` to make.
        method: Each step replicates at the site that leaves the least worst error ("minimax"), at
            the site with the "largest-error", or equally at all sites ("fixed").
        options: `design`, `candidates` and `grid` (each a number of points, or the points),
            `replications` at each design point, `step` (replications added to a site at a time),
            `kernel` and `batch_size`.
        observations: Earlier outputs to start from. They do not count against the budget.
        device: Where the model computes.
        settings: `workers`, `executor`, `journal`, `max_seconds`, `on_error`, `progress` and
            `callback`, as for `minimize`. A journal can be resumed with another precision.

    Example:
        >>> surface = fit_to_precision(lambda x, rng: x[0] ** 2 + rng.normal(0, 0.2), [(1, 2)])
        >>> surface.reached, surface.model.posterior(test_X).mean
    """
    check_choice("method", method, RULES)
    target = Target(
        check_number("relative_error", relative_error, 0, 1, closed=True),
        check_number("absolute_error", absolute_error, 0, closed=True),
        check_number("confidence", confidence, 0.5, 1, closed=True),
    )
    if not target.relative and not target.absolute:
        raise ValueError(
            "No noisy fit is exact. Make `relative_error` or `absolute_error` positive."
        )
    plan: dict[str, Any] = {"method": method, "options": options, "observations": observations}
    optimizer = _PrecisionOptimizer(target, space, budget, seed=seed, device=device, **plan)
    result = Driver(simulate, optimizer, **settings).run()
    assert isinstance(result, PrecisionResult)
    if not result.reached and result.stop_reason in ("budget", "crosses_zero"):
        warnings.warn(result.message, stacklevel=2)
    return result


class _PrecisionOptimizer(Optimizer):
    def __init__(self, target: Target, space: Any, budget: int, **arguments: Any) -> None:
        self._target = target
        super().__init__(space, budget, maximize=False, **arguments)

    def _algorithm_class(self) -> type[Algorithm]:
        class Procedure(BoundedError):
            target, rule, seed = self._target, self._method, self._seed

        return Procedure

    def _report(self, recommendation: Recommendation, stop_reason: str | None) -> PrecisionResult:
        result = super()._report(recommendation._replace(details=None), stop_reason)
        # There is no verdict if the run ended because the model failed.
        verdict = (recommendation.details or {}).get("verdict")
        return PrecisionResult(
            **vars(result),
            reached=verdict is not None and verdict.reached,
            error_ratio=math.inf if verdict is None else verdict.error_ratio,
            message="No model was fitted." if verdict is None else self._message(verdict),
        )

    def _message(self, verdict: Verdict) -> str:
        x, _, (low, high), *_ = verdict.worst
        where = "x = [" + ", ".join(f"{value:.6g}" for value in x) + "]"
        if verdict.crosses_zero:
            text = (
                f"The mean output crosses zero, probably near {where}, and no relative error can "
                "hold there. Give `absolute_error`, the error that you accept near zero."
            )
        elif verdict.reached:
            text = "The precision is reached."
        else:
            text = (
                f"The precision is not reached after {self._run.spent:,} replications: at {where} "
                f"the error is {verdict.error_ratio:.3g} times what is allowed. "
            )
            if low <= 0 <= high and not self._target.absolute:
                text += "The mean may be zero there. Give `absolute_error`, or raise `budget`."
            else:
                text += "Raise `budget`, add `candidates` near that point, or allow more error."
        if verdict.excluded:
            text += f" Left out: {verdict.excluded:,} grid points near sites that mostly fail."
        return text
