"""The ask/tell core that every run goes through."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from botorch_ext import methods
from botorch_ext.checks import check_count, check_flag
from botorch_ext.linalg.threads import one_thread
from botorch_ext.observations import NO_STREAM, Observations, read_outputs, site_key
from botorch_ext.optimizer.problem import (
    check_inside,
    check_support,
    read_observations,
    read_starts,
)
from botorch_ext.optimizer.request import NumberedRequest
from botorch_ext.result import Result, Step
from botorch_ext.running.streams import Streams, Task
from botorch_ext.search.estimates import rarity
from botorch_ext.search.method import Method, Recommendation
from botorch_ext.search.penalties import penalised
from botorch_ext.search.recommending import Recommender
from botorch_ext.search.run import Request, Run, SharedBatch
from botorch_ext.search.starts import improvement, no_worse_than_starts, with_starts
from botorch_ext.space import as_space

_TAMED = "Some outputs look like penalties. `model` is not to be trusted where they occur."


class Study:
    """A method at work on a run. `Optimizer` describes the arguments and `ask` and `tell`.

    Args:
        workers: The batch size, unless the options give one.
    """

    def __init__(
        self,
        space: Any,
        budget: int,
        maximize: bool,
        method: str = "auto",
        seed: int = 0,
        options: Mapping[str, Any] | None = None,
        observations: Observations | None = None,
        device: torch.device | str = "cpu",
        workers: int = 1,
        x0: Any = None,
    ) -> None:
        space = self.space = as_space(space)
        starts = read_starts(x0, space)
        if options is not None and not isinstance(options, Mapping):
            raise TypeError("`options` must be a dict from option names to values.")
        self.name, self.options = method, dict(options or {})
        self.seed = check_count("seed", seed, minimum=0)
        workers = check_count("workers", workers)
        kind = self._method_class()
        common = self.options.get("common_random_numbers", kind.prefers_common_random_numbers)
        declared = self.options.get("deterministic")
        self.run = Run(
            space=space.domain.ready(starts),
            starts=starts,
            maximize=check_flag("maximize", maximize),
            budget=check_count("budget", budget),
            batch_size=check_count("batch_size", self.options.get("batch_size", workers)),
            common_random_numbers=check_flag("common_random_numbers", common),
            rng=np.random.default_rng(self.seed),
            observations=read_observations(observations, space),
            device=_usable_device(device),
            declared=None if declared is None else check_flag("deterministic", declared),
            shares_blocks=bool(common) and kind.prefers_common_random_numbers,
            presumed=kind.presumes_no_noise,
        )
        check_support(self.name, kind, self.run)
        if not len(starts):
            self.run.space.sample(1, 0)  # fails now, and not in mid-run, if nothing is feasible
        run = self.run
        self.streams = Streams(self.seed, run.observations.replications, run.common_random_numbers)
        self._owed: dict[bytes, list[Task]] = {}
        self._history: list[Step] = []
        self._reason: str | None = None
        self.restart()

    @property
    def done(self) -> bool:
        return not self.run.pending and (self._reason is not None or not self.run.remaining)

    @property
    def pending(self) -> list[NumberedRequest]:
        return [NumberedRequest.of(tasks) for tasks in self._owed.values()]

    def ask(self) -> list[NumberedRequest]:
        run = self.run
        waiting = run.pending and not self.method.asks_ahead
        if self._reason is not None or not run.remaining or waiting:
            return []
        try:
            with self._threads():
                self._record_step()
                proposed = next(self._batches)
        except StopIteration as stop:
            self._reason = stop.value or "converged"
            return []
        except BaseException:
            self.restart()  # an exception ends a generator, but it need not end the run
            raise
        batch: dict[bytes, Request] = {}
        left = run.remaining
        for x, replications in proposed:
            if granted := min(replications, left):
                left -= granted
                key = site_key(x)
                batch[key] = Request(x, granted + (batch[key].replications if key in batch else 0))
        blocks = proposed.blocks if isinstance(proposed, SharedBatch) else {}
        tasks = [
            self.streams.take(np.array(x, dtype=float), n, blocks.get(key))._replace(
                point=self.space.decode(x)
            )
            for key, (x, n) in batch.items()
        ]
        for key, task in zip(batch, tasks, strict=True):
            self._owe(key, [*self._owed.get(key, []), task])
        return [NumberedRequest.of([task]) for task in tasks]

    def withdraw(self) -> None:
        """Forget what is pending, as if it had never been asked for."""
        for key, tasks in list(self._owed.items()):
            self.streams.taken[key] = tasks[0].first
            self._owe(key, [])

    def tell(
        self,
        x: Any,
        values: Any,
        failures: int = 0,
        streams: ArrayLike | None = None,
        drew: bool | None = None,
    ) -> None:
        """`drew` says whether the replications used their generators, if that was watched."""
        run = self.run
        point = self._match(x)
        key, before = site_key(point), run.observations.replications
        owed, count = self._owed.get(key, []), read_outputs(values)[0].size
        if streams is None:
            labels = (task.label(index) for task in owed for index in task.indices)
            streams = list(islice(chain(labels, repeat(NO_STREAM)), count))
        run.observations.add(point, values, failures, streams)
        told = run.observations.replications - before
        run.spent += told
        if drew is not None:
            run.drew = run.drew or drew
        self._owe(key, _after(owed, told))

    def result(self, final: bool = True, stop_reason: str | None = None) -> Result:
        """The answer so far, from a fresh fit if `final`."""
        if not self.run.sites:
            raise ValueError("There is no output to recommend from yet. Call `tell` first.")
        with self._threads():
            return self._report(self._recommend(final), stop_reason)

    def salvage(self, stop_reason: str) -> Result | None:
        """The answer of a run that an exception has ended, if there is any output."""
        if not self.run.sites:
            return None
        try:
            return self.result(final=False, stop_reason=stop_reason)
        except Exception:  # the method may be what failed, and the outputs must still get out
            return self._report(Recommender(self.run).recommend(final=False), stop_reason)

    def _report(self, recommendation: Recommendation, stop_reason: str | None) -> Result:
        run = self.run
        x, mean, interval, model, details, caveats = recommendation
        step = Step(run.spent, self.space.decode(x), mean, interval)
        if stop_reason is None and self.done:
            stop_reason = self._reason or "budget"
        history = (*(s for s in self._history if s.replications < run.spent), step)
        return Result(
            x=step.x.copy(),
            mean=mean,
            interval=interval,
            replications=run.spent,
            stop_reason=stop_reason,
            model=model() if isinstance(model, partial) else model,
            observations=run.observations.copy(),
            history=history,
            details=dict(details or {}),
            rarity=rarity(run, x),
            improvement=improvement(run, recommendation),
            caveats=(*caveats, _TAMED) if model is not None and penalised(run).any() else caveats,
        )

    def _method_class(self) -> type[Method]:
        return methods.find_method(self.name)

    def restart(self) -> None:
        """Start the method afresh from the observations so far."""
        run = self.run
        run.rng = np.random.default_rng([self.seed, run.observations.replications])
        self.method = methods.create(self._method_class(), run, self.options)
        self._batches = with_starts(run, self.method.batches())
        self._reason = None

    def _threads(self) -> AbstractContextManager[Any]:
        """Threads that wait for a core which a worker holds would slow planning many times over."""
        alone = self.method.is_light or self.run.batch_size > 1
        return one_thread() if alone else nullcontext()

    def _owe(self, key: bytes, tasks: list[Task]) -> None:
        if tasks:
            self._owed[key] = tasks
            self.run.pending[key] = Request(tasks[0].x.astype(float), sum(t.size for t in tasks))
        else:
            self._owed.pop(key, None)
            self.run.pending.pop(key, None)

    def _record_step(self) -> None:
        run = self.run
        recorded = self._history[-1].replications if self._history else 0
        if run.spent > recorded and run.sites:
            x, mean, interval, *_ = self._recommend(final=False)
            self._history.append(Step(run.spent, self.space.decode(x), mean, interval))

    def _recommend(self, final: bool) -> Recommendation:
        return no_worse_than_starts(self.run, self.method.recommend(final))

    def _match(self, x: Any) -> np.ndarray:
        """The site that `x` stands for: a pending one, rounded on its way, or itself."""
        run, point = self.run, self.space.encode(x)
        row = run.observations.index(point)
        if site_key(point) in run.pending or (row is not None and run.inside[row]):
            return point
        for asked, _ in run.pending.values():
            rounding = np.minimum(2.0**-23 * np.abs(asked), 1e-4 * run.space.width)  # as by float32
            if (np.abs(point - asked) <= np.where(run.space.integer, 0, rounding)).all():
                return asked
        check_inside("x", point, self.space)
        return point


def _usable_device(device: torch.device | str) -> torch.device:
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(
            f'`device` {device!r} cannot compute in float64 here: {error}. Use "cpu".'
        ) from error
    return torch.device(device)


def _after(tasks: list[Task], told: int) -> list[Task]:
    """What is left of `tasks` after their first `told` replications."""
    left = []
    for task in tasks:
        if task.size > told:
            left.append(task._replace(first=task.first + told, size=task.size - told))
        told = max(0, told - task.size)
    return left
