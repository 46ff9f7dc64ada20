"""Keeping a model in step with a run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from botorch_ext.allocation import ocba
from botorch_ext.inference.inputs import input_transform
from botorch_ext.inference.penalties import tamed
from botorch_ext.models.core.base import SimulationGP
from botorch_ext.models.data import Rows, Summary, read_rows
from botorch_ext.models.stochastic import StochasticKrigingGP
from botorch_ext.run import Run

# Takes the sites, their `Rows` and an `input_transform`.
Build = Callable[..., SimulationGP]


@torch.no_grad()
def moments(model: SimulationGP, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior means and standard deviations at the rows of `X`."""
    mean, variance, _ = model.reader("a method").predict(model.rows.X.new_tensor(X))
    return mean.cpu().numpy(), variance.clamp_min(0).sqrt().cpu().numpy()


@torch.no_grad()
def noise(model: SimulationGP, X: np.ndarray) -> np.ndarray:
    """The model's variance of one replication at the rows of `X`: steadier than a site's own."""
    return model.noise_variance(model.rows.X.new_tensor(X))[:, 0].cpu().numpy()


class _State(NamedTuple):
    model: SimulationGP
    replications: int
    sites: int
    fitted: bool


class Surrogate:
    """A model of a run's observations, refitted on a schedule and only updated in between.

    Args:
        run: The run to follow.
        build: Makes the model.
        growth: Refit when the sites or the replications have grown by this factor since the last
            fit. With 1, every new observation causes a refit.
        noise_variance: The known variance of one replication, or None to learn it.
        tames: Whether to hide penalties from the model, which is then wrong where they apply.
    """

    def __init__(
        self,
        run: Run,
        build: Build = StochasticKrigingGP,
        growth: float = 1.1,
        noise_variance: float | None = None,
        tames: bool = True,
    ) -> None:
        self.run, self.build, self.growth, self.noise_variance = run, build, growth, noise_variance
        self.tames = tames
        self._last_fit: _State | None = None
        self._cached: dict[bool, _State] = {}

    @property
    def is_fresh(self) -> bool:
        """Whether the parameters that were last planned with have seen every output."""
        last = self._last_fit
        return last is not None and last.replications == self.run.observations.replications

    def advance(self, refit: bool = False) -> SimulationGP:
        """The model to plan with, fitted if that is due or asked for. This moves the schedule."""
        state = self._state(refit)
        if state.fitted:
            self._last_fit = state
        return state.model

    def model(self, final: bool) -> SimulationGP:
        """The model of all observations so far, from a fresh fit if `final`."""
        return self._state(refit=final).model

    def updated(self) -> SimulationGP:
        """The model of all observations so far, with the parameters that were last planned with."""
        return (
            self._refit()
            if self._last_fit is None
            else self._last_fit.model.with_rows(self._rows())
        )

    def ocba(self, rows: np.ndarray, budget: int) -> np.ndarray:
        """Share `budget` among these rows of the observations, with the model's noise."""
        run, data = self.run, self.run.observations
        variance = noise(self.advance(), data.X[rows])
        return ocba(tamed(run)[0][rows], variance, data.count[rows], budget, maximize=run.maximize)

    def _state(self, refit: bool) -> _State:
        data, last = self.run.observations, self._last_fit
        if last is not None and self.is_fresh:
            return last
        refit = (
            refit
            or last is None
            or data.replications >= self.growth * last.replications
            or len(data) >= self.growth * last.sites
        )
        state = self._cached.get(refit)
        if state is None or state.replications != data.replications:
            model = self._refit() if refit else self.updated()
            state = self._cached[refit] = _State(model, data.replications, len(data), refit)
        return state

    def _rows(self) -> Rows:
        data = self.run.observations
        moments = tamed(self.run) if self.tames else (data.mean, data.variance)
        columns = (data.X, data.stated, *moments, data.count)
        X, known, *summary = (self.run.tensor(column[data.count > 0]) for column in columns)
        if self.noise_variance is not None:
            known = torch.full_like(known, self.noise_variance)
        rows = read_rows(X, Summary(*summary), None)
        return rows._replace(spread=rows.spread * known.isnan(), known=known / rows.size)

    def _refit(self) -> SimulationGP:
        rows = self._rows()
        model = self.build(rows.X, rows, input_transform=input_transform(self.run))
        earlier = {} if self._last_fit is None else dict(self._last_fit.model.named_parameters())
        with torch.no_grad():
            for name, parameter in model.named_parameters():
                if name in earlier and earlier[name].shape == parameter.shape:
                    parameter.copy_(earlier[name])
        fitted = model.estimate()
        return model.eval() if fitted or self._last_fit is None else self.updated()
