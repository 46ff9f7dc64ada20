"""`optimize`: a whole Ax experiment in one call."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
from ax.api.client import Client
from ax.core.arm import Arm
from ax.core.base_trial import BaseTrial
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.exceptions.core import AxWarning
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_ext import api
from botorch_ext.front import Front
from botorch_ext.integrations.ax import trials
from botorch_ext.integrations.ax.answers import answer_of
from botorch_ext.integrations.ax.node import NAME, AutoNode
from botorch_ext.integrations.ax.problem import Problem, experiment_of
from botorch_ext.objectives.goal import CONFIDENCE, Aim, Goal
from botorch_ext.objectives.statistics import Statistic
from botorch_ext.observations import Observations, site_key
from botorch_ext.optimizer.study import Limits
from botorch_ext.result import Result

_MOST_KEPT = 100_000  # replications of a run, beyond which a trial keeps only its means and errors


def optimize(
    client: Client,
    simulate: Callable[..., Any],
    budget: int,
    seed: int = 0,
    *,
    method: str = "auto",
    options: Mapping[str, Any] | None = None,
    x0: Any = None,
    objective: Aim | None = None,
    subject_to: Limits | None = None,
    tolerance: float | None = None,
    confidence: float = CONFIDENCE,
    scope: Literal["global", "local"] = "global",
    size: int | None = None,
    ranges: Limits | None = None,
    device: Any = "cpu",
    vectorized: bool | Literal["torch"] = False,
    memory_limit: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    asynchronous: bool = False,
    journal: str | os.PathLike[str] | None = None,
    max_seconds: float | None = None,
    timeout: float | None = None,
    on_error: Literal["raise", "skip"] = "raise",
    progress: bool | None = None,
    callback: Callable[[Any], Any] | None = None,
    **unknown: Unpack[api.Nothing],
) -> Any:
    """Run an Ax experiment to its end with `minimize` or `maximize`, or with `pareto`.

    The run starts from the experiment's finished trials, and measures its answer against the status
    quo. When it ends, for whatever reason, each site becomes a trial with the mean and standard
    error of its replications. The client's strategy becomes an `auto_strategy()` that knows the
    answer, so `get_best_parameterization`, `predict` and the analyses work. With two to four
    objectives, `get_pareto_frontier` gives the front, and their thresholds are its `ranges`.
    `minimize` and `pareto` say more about the arguments that they share with this.

    Args:
        client: Has its experiment and its optimisation configured.
        simulate: `simulate(parameters, rng)` runs one replication, and returns a dict from metrics
            to numbers or `(mean, sem)` pairs. One number will do for the objective alone.
        budget: The most replications to run.
        seed: Fixes the method's choices and every replication's random stream.
        method: The search method. Several objectives take only "auto".
        options: The method's options, by name.
        x0: A parameterisation to start from, or a list of them, after the status quo.
        objective: A statistic of the experiment's one objective, such as `CVaR("cost", 0.9)`, which
            keeps its direction. Each statistic of the run becomes a tracking metric.
        subject_to: `(low, high)` limits by a metric's name or a statistic, with None for an open
            side. They add to the outcome constraints.
        tolerance: With one objective, stop once no feasible point can beat the answer by more.
        confidence: The probability with which the answer must be feasible, and its `gap` hold.
        scope: With "local" and one objective, `auto` polishes one basin and explores no others.
        size: With several objectives, the most points of the front. By default, as in `pareto`.
        ranges: With several objectives, the `(low, high)` values of interest for any of them. Each
            takes the place of that objective's threshold.
        device: Where the method's model computes, or with `vectorized="torch"` the simulator.
        vectorized: Whether `simulate(parameters, rng, n)` runs `n` replications at several points.
        memory_limit: The most bytes that the outputs of one such call may fill.
        workers: The number of local processes, or of replications that `executor` runs at once.
        executor: A `concurrent.futures.Executor` to simulate on. It is left running.
        asynchronous: Plan while replications run, so that no worker waits for the slowest.
        journal: A file that records every replication. The same call resumes it.
        max_seconds: Start no replication after this time.
        timeout: The seconds after which one call is ended, and counts as failed.
        on_error: Whether a failed replication should "raise", or the run should "skip" it.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.
        callback: Called with the `Result` or `Front` so far after each batch. Return True to stop.
        unknown: Any other keyword is refused, with advice on where it belongs.

    Returns:
        The result of `minimize`, or the `Front` of `pareto`. Each `x` is a parameterisation of the
        experiment.

    Raises:
        UnsupportedError: The experiment has something that the search cannot honour.
        SimulationError: A replication failed. The trials so far are in the experiment.

    Example:
        >>> def simulate(parameters, rng):
        ...     return {"cost": (parameters["servers"] - 12) ** 2 + rng.normal(0, 20)}
        >>> result = optimize(client, simulate, budget=100)
        >>> client.get_best_parameterization()[0] == result.x
        True
    """
    settings = _keywords(locals())
    problem = Problem(experiment_of(client))
    if not callable(simulate):
        raise TypeError("`simulate` must be a function of `(parameters, rng)`.")
    settings = _with_aims(problem, settings)
    aims = settings.get("objective", problem.dialect.objective), settings["subject_to"]
    goal = Goal.read(*aims, None, CONFIDENCE, maximize=problem.maximize)
    recorder = _Recorder(client, problem, goal, settings.get("journal"), seed)
    search: Any = api.maximize if problem.maximize else api.minimize
    search = api.pareto if problem.objectives else search
    simulator = problem.dialect.simulator(simulate, bool(settings.get("vectorized")))
    try:
        result = search(
            simulator, problem.space, budget, seed=seed, observations=recorder.earlier, **settings
        )
    except BaseException as error:
        if (partial := getattr(error, "result", None)) is not None:
            with contextlib.suppress(AttributeError):
                error.result = recorder.record(partial)  # type: ignore[attr-defined]
        raise
    return recorder.record(result)


def _keywords(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those `arguments` of `optimize` that it hands on to the search."""
    own = ("client", "simulate", "budget", "seed", "unknown")
    settings = {name: value for name, value in arguments.items() if name not in own}
    for name, default in (("method", "auto"), ("scope", "global")):  # which `pareto` does not take
        if settings[name] == default:
            del settings[name]
    return settings | arguments["unknown"]


def _with_aims(problem: Problem, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The user's `settings`, joined to what the experiment asks for."""
    aims, given = problem.aims, {k: v for k, v in settings.items() if v is not None}
    if "observations" in settings:
        raise TypeError("`optimize` starts from the trials. Attach `observations` as trials.")
    if "objectives" in given or (problem.objectives and "objective" in given):
        raise TypeError("Several objectives are set by `configure_optimization`. Leave that out.")
    if 0 < len(problem.ranges) < len(problem.objectives):
        warnings.warn(
            "Ax's `get_pareto_frontier` finds no point unless all objectives have a threshold or "
            "none has. Constrain each objective, or pass the thresholds as `ranges` instead.",
            AxWarning,
            stacklevel=3,
        )
    if isinstance(ranges := given.get("ranges"), Mapping):
        given["ranges"] = {**problem.ranges, **ranges}
    if isinstance(name := given.get("objective"), str) and name != aims["objective"]:
        raise ValueError(
            f"`objective` is {name!r}, but the experiment optimises {aims['objective']!r}. Call "
            "`configure_optimization` to change that."
        )
    if isinstance(name, Statistic) and not _rises_with(name, problem):
        raise ValueError(
            f"`objective` is {name}, but the experiment {'max' if problem.maximize else 'min'}"
            f"imises {aims['objective']!r}, which sets the direction. Give a statistic of that, "
            "with no minus sign, or call `configure_optimization` to change it."
        )
    if isinstance(limits := given.get("subject_to"), Mapping):
        if twice := [name for name in limits if name in problem.subject_to]:
            raise ValueError(
                f"Both `subject_to` and an outcome constraint limit {twice[0]!r}. Drop one."
            )
        given["subject_to"] = {**problem.subject_to, **limits}
    if (x0 := given.get("x0")) is not None and problem.start is not None:
        given["x0"] = [problem.start, *(x0 if problem.space.is_several(x0) else [x0])]
    return aims | given


def _rises_with(statistic: Statistic, problem: Problem) -> bool:
    """Whether the experiment's objective is the output, or the numerator, of a positive term."""
    names = problem.dialect.objective, None
    return any(weight > 0 and term.outputs[0] in names for weight, term in statistic.terms)


class _Recorder:
    """Gives a run the trials that came before it, and writes its sites as trials.

    A run that resumes a journal gets what that began with, and brings its own trials up to date.

    Attributes:
        earlier: What the run starts from.
    """

    def __init__(
        self, client: Client, problem: Problem, goal: Goal, journal: Any, seed: int
    ) -> None:
        self._client, self._problem, self._seed = client, problem, seed
        self._statistics = {str(one): one for one in goal.statistics}
        experiment, name = problem.experiment, None if journal is None else Path(journal).name
        runs = [trials.notes(one).get("run") for one in experiment.trials.values()]
        resumed = [run for run in runs if run and name and run["journal"] == name]
        first = max(experiment.trials, default=-1) + 1
        is_resumed = resumed and Path(journal).exists()
        self._run: dict[str, Any]
        self._run = resumed[-1] if is_resumed else {"journal": name, "first_trial": first}
        own = [t for t in experiment.trials.values() if trials.notes(t).get("run") == self._run]
        self._trials = {site_key(problem.row(t.arms[0].parameters)): t for t in own}  # type: ignore[arg-type]
        found = [o for o in trials.outcomes(problem) if o.trial not in {t.index for t in own}]
        if later := sorted({o.trial for o in found if o.trial >= self._run["first_trial"]}):
            warnings.warn(
                f"The trials {later} came after the journal's run began, so it cannot use them. "
                "Give a new `journal` to start from all the trials.",
                AxWarning,
                stacklevel=3,
            )
        found = _serving(goal, problem, [one for one in found if one.trial not in later])
        self.earlier = trials.as_observations(problem, trials.steadied(found, problem.space))

    def record(self, answer: Result | Front) -> Result | Front:
        """Write the trials and the `answer`, and return it with Ax's parameters as each `x`."""
        result = answer.result if isinstance(answer, Front) else answer
        client, problem, data, rows = self._client, self._problem, result.observations, []
        experiment = problem.experiment
        metrics = [name for name in data.outputs if name not in problem.dialect.sums]
        if new := [
            name for name in [*metrics, *self._statistics] if name not in experiment.metrics
        ]:
            client.configure_tracking_metrics(new)
        for x, failures in zip(data.X, data.failures.tolist(), strict=True):
            own, before = Observations(problem.space), len(self.earlier.returned_streams(x))
            failures -= self.earlier.attempts(x) - before
            own.add(x, data.returned(x)[before:], failures, data.returned_streams(x)[before:])
            if own.replications:
                rows += self._write(own, metrics, keeps=result.replications <= _MOST_KEPT)
        if rows:
            experiment.attach_data(Data(df=pd.DataFrame(rows)))
        node = AutoNode(seed=self._seed, answer=answer_of(problem, result))
        client.set_experiment(experiment)  # which saves it, if the client has a database
        client.set_generation_strategy(GenerationStrategy(nodes=[node]))
        result = replace(result, x=problem.dialect.parameters(result.x))
        if not isinstance(answer, Front):
            return result
        return Front(result, [problem.dialect.parameters(point.x) for point in answer.points])

    def _write(self, site: Observations, metrics: list[str], keeps: bool) -> list[dict[str, Any]]:
        """Finish the trial of one `site`, and return its rows of Ax's data."""
        experiment, x, failures = self._problem.experiment, site.X[0], int(site.failures[0])
        trial, count = self._trial_at(x), site.replications - failures
        views = {name: site.of(name) for name in metrics if name in site.outputs}
        views = {name: view for name, view in views.items() if view.count[0]}
        notes = {"run": self._run, "count": count, "failures": failures}
        if keeps and count == len(values := site.returned(x)) and all(map(_is_plain, values)):
            outputs = {name: [value.get(name) for value in values] for name in views}
            notes["replications"] = {"outputs": outputs, "streams": site.returned_streams(x)}
        if count and self._statistics:
            own = {name: site.of(one) for name, one in self._statistics.items()}
            views |= {name: view for name, view in own.items() if view.count[0]}
            notes["statistics"] = [*own]
        trial.update_run_metadata({trials.KEY: notes})
        if count:  # a resumed run may have succeeded where it had failed
            trial.mark_completed(unsafe=True)
        else:
            trial.mark_failed(f"All {failures} replications failed.")
        return [
            {
                "trial_index": trial.index,
                "arm_name": trial.arms[0].name,
                "metric_name": name,
                "metric_signature": experiment.metrics[name].signature,
                "mean": view.mean[0],
                "sem": math.sqrt(np.fmax(view.stated, view.variance)[0] / view.count[0]),
                "step": math.nan,  # as `Client.complete_trial` writes it
            }
            for name, view in views.items()
        ]

    def _trial_at(self, x: np.ndarray) -> BaseTrial:
        """The run's own trial there, or the status quo's if that awaits results, or a new one."""
        if (trial := self._trials.get(site_key(x))) is not None:
            return trial
        problem, experiment = self._problem, self._problem.experiment
        point = problem.space.decode(x)
        if point == problem.start and (trial := _waiting_baseline(experiment)) is not None:
            return trial
        arms = [Arm(problem.dialect.parameters(point))]
        run = GeneratorRun(arms, generator_key=NAME, generation_node_name=NAME)
        return experiment.new_trial(run).mark_running(no_runner_required=True)


def _serving(goal: Goal, problem: Problem, found: list[trials.Outcome]) -> list[trials.Outcome]:
    """The failures, and the outcomes that have what the `goal` reads."""
    found = [
        one for one in found if not one.metrics or {*goal.outputs} <= {*one.values(problem)[0]}
    ]
    means = {one.key for one in found if goal.statistics and one.metrics and not one.replications}
    if means:
        warnings.warn(
            f"{len(means)} earlier trials have only their means, from which {goal.statistics[0]} "
            "cannot be estimated, so the run does not use them. Pass their parameters in `x0` to "
            "have them simulated again.",
            AxWarning,
            stacklevel=4,
        )
    return [one for one in found if one.key not in means]


def _waiting_baseline(experiment: Experiment) -> BaseTrial | None:
    running = (experiment.trials[index] for index in sorted(experiment.running_trial_indices))
    return next((trial for trial in running if trial.arms == [experiment.status_quo]), None)


def _is_plain(value: Any) -> bool:
    return isinstance(value, Mapping) and all(isinstance(v, float) for v in value.values())
