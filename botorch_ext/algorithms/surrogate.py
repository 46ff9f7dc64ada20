"""Keeping a model in step with a run, and recommending from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.transforms import Normalize
from torch import Tensor

from botorch_ext.algorithms.base import Recommendation, Run, interval
from botorch_ext.models.base import SimulationGP
from botorch_ext.models.data import Summary, read_rows
from botorch_ext.models.stochastic import StochasticKrigingGP


class _State(NamedTuple):
    model: SimulationGP
    replications: int
    sites: int
    fitted: bool


class Surrogate:
    """A model of a run's observations, refitted on a schedule and only updated in between.

    Args:
        run: The run to follow.
        build: Takes `from_summary`'s four arguments and an `input_transform`.
        growth: Refit when the sites or the replications have grown by this factor since the last
            fit. With 1, every new observation causes a refit.
        options: L-BFGS-B's options for the fits.
    """

    def __init__(
        self,
        run: Run,
        build: Callable[..., SimulationGP] = StochasticKrigingGP.from_summary,
        growth: float = 1.2,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.run, self.build, self.growth = run, build, growth
        self._settings = {"options": options} if options else {}
        self._last_fit: _State | None = None
        self._cached: dict[bool, _State] = {}

    def tensor(self, values: np.ndarray) -> Tensor:
        """`values` as the model takes them."""
        return torch.as_tensor(values, dtype=torch.float64, device=self.run.device)

    def advance(self) -> SimulationGP:
        """The model to plan with. Only this call moves the schedule on."""
        state = self._state(refit=False)
        if state.fitted:
            self._last_fit = state
        return state.model

    def model(self, final: bool) -> SimulationGP:
        """The model of all observations so far, from a fresh fit if `final`."""
        return self._state(refit=final).model

    def moments(self, model: SimulationGP, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior means and standard deviations at the rows of `X`."""
        with torch.no_grad():
            posterior = model.posterior(self.tensor(X).unsqueeze(-2))
            mean, sd = posterior.mean.flatten(), posterior.variance.flatten().sqrt()
        return mean.cpu().numpy(), sd.cpu().numpy()

    def best_site(
        self, model: SimulationGP, caution: float = 0.0, by_sample: bool = False
    ) -> tuple[np.ndarray, float, float]:
        """The best simulated site, with its posterior mean and standard deviation.

        Sites are ranked by `mean + caution * sd`, or by their sample means if `by_sample`.
        """
        run, data = self.run, self.run.observations
        rows = np.flatnonzero(data.count > 0)
        rows = rows[run.viable(data.X[rows])]
        mean, sd = self.moments(model, data.X[rows])
        loss = run.sign * data.mean[rows] if by_sample else run.sign * mean + caution * sd
        best = int(loss.argmin())
        return data.X[rows[best]], float(mean[best]), float(sd[best])

    def describe(
        self, model: SimulationGP, x: np.ndarray, mean: float, sd: float
    ) -> Recommendation:
        """A point with its posterior moments, as an answer."""
        dof = self.run.observations.count.sum() - 1
        return Recommendation(x, float(mean), interval(float(mean), sd**2, dof), model)

    def recommend(
        self, final: bool, caution: float = 0.0, by_sample: bool = False
    ) -> Recommendation:
        """`best_site`, with the posterior's interval."""
        model = self.model(final)
        return self.describe(model, *self.best_site(model, caution, by_sample))

    def _state(self, refit: bool) -> _State:
        data, last = self.run.observations, self._last_fit
        if last is not None and last.replications == data.replications:
            return last
        refit = (
            refit
            or last is None
            or data.replications >= self.growth * last.replications
            or len(data) >= self.growth * last.sites
        )
        state = self._cached.get(refit)
        if state is None or state.replications != data.replications:
            model = self._refit() if refit else self._update()
            state = self._cached[refit] = _State(model, data.replications, len(data), refit)
        return state

    def _summary(self) -> list[Tensor]:
        data = self.run.observations
        columns = (data.X, data.mean, data.variance, data.count)
        return [self.tensor(column[data.count > 0]) for column in columns]

    def _update(self) -> SimulationGP:
        assert self._last_fit is not None
        X, *statistics = self._summary()
        return self._last_fit.model._with_rows(read_rows(X, Summary(*statistics), None))

    def _refit(self) -> SimulationGP:
        space = self.run.space
        bounds = self.tensor(np.stack([space.lower, space.lower + space._width]))
        model = self.build(*self._summary(), input_transform=Normalize(space.dim, bounds=bounds))
        if self._last_fit is None:
            model._fit(settings=self._settings)
            return model.eval()
        earlier = dict(self._last_fit.model.named_parameters())
        with torch.no_grad():
            for name, parameter in model.named_parameters():
                if name in earlier and earlier[name].shape == parameter.shape:
                    parameter.copy_(earlier[name])
        return model.eval() if model._fit(settings=self._settings) else self._update()
