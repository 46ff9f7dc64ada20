"""The ask/tell core that every run goes through."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from botorch_ext import algorithms
from botorch_ext.algorithms.base import Algorithm, Recommendation, Request, Run, best_sample_mean
from botorch_ext.checks import check_count, check_flag
from botorch_ext.observations import Observations, read_point, site_key
from botorch_ext.result import Result, Step
from botorch_ext.space import as_space


class Optimizer:
    """Decides what to simulate, and leaves the simulating to you.

    Args:
        space: A `Space`, or bounds.
        budget: The number of replications to spend. Everything told counts against it.
        maximize: Whether higher outputs are better.
        method: The method's name.
        seed: Fixes the method's random choices.
        options: The method's options, by name.
        observations: Earlier outputs to start from. They do not count against the budget.
        device: Where the method's model computes.

    Example:
        >>> optimizer = Optimizer([(0, 5)], budget=200, maximize=False)
        >>> while not optimizer.done:
        ...     for request in optimizer.ask():
        ...         values = [simulate(request.x, rng) for _ in range(request.replications)]
        ...         optimizer.tell(request.x, values)
        >>> optimizer.result()
    """

    def __init__(
        self,
        space: Any,
        budget: int,
        *,
        maximize: bool,
        method: str = "auto",
        seed: int = 0,
        options: Mapping[str, Any] | None = None,
        observations: Observations | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        space = as_space(space)
        if options is not None and not isinstance(options, Mapping):
            raise TypeError("`options` must be a dict from option names to values.")
        self._method, self._options = method, dict(options or {})
        self._seed = check_count("seed", seed, minimum=0)
        common = self._options.get("common_random_numbers", False)
        self._run = Run(
            space=space,
            maximize=check_flag("maximize", maximize),
            budget=check_count("budget", budget),
            batch_size=check_count("batch_size", self._options.get("batch_size", 1)),
            common_random_numbers=check_flag("common_random_numbers", common),
            rng=np.random.default_rng(self._seed),
            observations=Observations(space.dim),
            device=_usable_device(device),
        )
        space.sample(1, 0)  # fails now, and not in mid-run, if nothing is feasible
        if observations is not None:
            if not isinstance(observations, Observations):
                raise TypeError("`observations` must be an `Observations`, as on a result.")
            self._check_sites("observations", observations.X)
            self._run.observations = observations.copy()
        self._history: list[Step] = []
        self._reason: str | None = None
        self._start()

    @property
    def done(self) -> bool:
        """Whether nothing is pending and there is nothing more to ask for."""
        return not self._run.pending and (self._reason is not None or not self._run.remaining)

    @property
    def pending(self) -> list[Request]:
        """What has been asked for and not yet told."""
        return [Request(self._run.space._cast(x), n) for x, n in self._run.pending.values()]

    def ask(self) -> list[Request]:
        """The next requests, each with `x` and `replications`.

        You may ask again before telling. The list is empty when the budget is all asked for, or
        when the method cannot go on without the pending results.
        """
        run = self._run
        waiting = run.pending and not self._algorithm.asks_ahead
        if self._reason is not None or not run.remaining or waiting:
            return []
        self._record_step()
        try:
            proposed = next(self._batches)
        except StopIteration as stop:
            self._reason = stop.value or "converged"
            return []
        except BaseException:
            self._start()  # an exception ends a generator, but it need not end the run
            raise
        batch: dict[bytes, Request] = {}
        left = run.remaining
        for x, replications in proposed:
            if granted := min(replications, left):
                left -= granted
                for requests in (batch, run.pending):
                    _adjust(requests, np.array(x, dtype=float), granted)
        return [Request(run.space._cast(x), n) for x, n in batch.values()]

    def tell(self, x: ArrayLike, values: ArrayLike, failures: int = 0) -> None:
        """Record outputs: in any order, in parts, and for points that were never asked for.

        Args:
            x: The point that was simulated.
            values: One output for each replication.
            failures: The number of further replications that gave no output. They are charged to
                the budget, and the search avoids places where most replications fail.
        """
        run = self._run
        point = self._match(read_point(x, run.space.dim))
        before = run.observations.replications
        run.observations.add(point, values, failures)
        told = run.observations.replications - before
        run.spent += told
        _adjust(run.pending, point, -told)

    def result(self) -> Result:
        """The recommendation from all that has been told. The run can go on afterwards."""
        return self._result(final=True)

    def _result(self, final: bool, stop_reason: str | None = None) -> Result:
        if not self._run.observations.count.any():
            raise ValueError("There is no output to recommend from yet. Call `tell` first.")
        return self._report(self._algorithm.recommend(final), stop_reason)

    def _result_without_method(self, stop_reason: str) -> Result:
        return self._report(best_sample_mean(self._run), stop_reason)

    def _report(self, recommendation: Recommendation, stop_reason: str | None) -> Result:
        run = self._run
        x, mean, interval, model, details = recommendation
        step = Step(run.spent, run.space._cast(x), mean, interval)
        if stop_reason is None and self.done:
            stop_reason = self._reason or "budget"
        history = (*(s for s in self._history if s.replications < run.spent), step)
        return Result(
            x=step.x.copy(),
            mean=mean,
            interval=interval,
            replications=run.spent,
            stop_reason=stop_reason,
            model=model,
            observations=run.observations.copy(),
            history=history,
            details=dict(details or {}),
        )

    def _algorithm_class(self) -> type[Algorithm]:
        return algorithms.find_method(self._method)

    def _start(self) -> None:
        """Start the method afresh from the observations so far."""
        run = self._run
        run.rng = np.random.default_rng([self._seed, run.observations.replications])
        self._algorithm = algorithms.create(self._algorithm_class(), run, self._options)
        self._batches = self._algorithm.batches()
        self._reason = None

    def _record_step(self) -> None:
        run = self._run
        recorded = self._history[-1].replications if self._history else 0
        if run.spent > recorded and run.observations.count.any():
            x, mean, interval, *_ = self._algorithm.recommend(final=False)
            self._history.append(Step(run.spent, run.space._cast(x), mean, interval))

    def _match(self, point: np.ndarray) -> np.ndarray:
        """The site that `point` stands for: a pending one, rounded on its way, or itself."""
        run = self._run
        if site_key(point) in run.pending or run.observations.index(point) is not None:
            return point
        for x, _ in run.pending.values():
            rounding = np.minimum(2.0**-23 * np.abs(x), 1e-4 * run.space._width)  # as by float32
            if (np.abs(point - x) <= np.where(run.space.integer, 0, rounding)).all():
                return x
        self._check_sites("x", point[None])
        return point

    def _check_sites(self, name: str, X: np.ndarray) -> None:
        for x in X[~self._run.space.contains(X)]:
            raise ValueError(
                f"`{name}` holds the point {x.tolist()}, which is not in {self._run.space}. "
                "Leave the point out, or widen the space."
            )


def _usable_device(device: torch.device | str) -> torch.device:
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(
            f'`device` {device!r} cannot compute in float64 here: {error}. Use "cpu".'
        ) from error
    return torch.device(device)


def _adjust(requests: dict[bytes, Request], x: np.ndarray, change: int) -> None:
    key = site_key(x)
    total = change + (requests[key].replications if key in requests else 0)
    if total > 0:
        requests[key] = Request(x, total)
    else:
        requests.pop(key, None)
