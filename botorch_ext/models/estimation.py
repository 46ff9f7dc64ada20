"""How a model answers `fit_gpytorch_mll` and BoTorch's own optimisers."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning, UnsupportedError
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from botorch_ext.checks import check_choice
from botorch_ext.models.fitting import Start, minimize_loss, with_priors
from botorch_ext.models.pooled import PooledModel
from botorch_ext.models.sample import Sample


class EstimableModel(PooledModel):
    """A model that owns its loss. A subclass supplies `_loss`."""

    @abstractmethod
    def _loss(self, sample: Sample) -> Tensor:
        """The negative log likelihood of the site means, differentiable in the parameters."""

    def _starts(self, sample: Sample) -> list[Start]:
        """Raw parameter values to try besides the present ones, before the search."""
        return []

    def _fit_parameters(self, sample: Sample, **settings: Any) -> None:
        """Estimate all but the noise curve. `settings` are those of `minimize_loss`."""
        minimize_loss(self, self._objective(sample), self._starts(sample), **settings)

    def _check_fit(self) -> None:
        """Warn if the fitted model contradicts what the user said of the data."""

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        closure: Callable[..., Any] | None = None,
        closure_kwargs: dict[str, Any] | None = None,
        optimizer_kwargs: dict[str, Any] | None = None,
        optimizer: Callable[..., Any] | None = None,
        **retries: Any,
    ) -> MarginalLogLikelihood:
        """Fit the noise curve and then all else. `fit_gpytorch_mll` calls this.

        `optimizer_kwargs` may hold L-BFGS-B's `options` and `timeout_sec`, or else the arguments
        of a BoTorch `optimizer`. If the fit fails, the model warns and keeps its parameters.
        """
        _check_mll(mll)
        settings = optimizer_kwargs or {}
        if closure is not None or closure_kwargs is not None:
            raise UnsupportedError("This model owns its loss. Leave out `closure` and its kwargs.")
        if retries:
            raise UnsupportedError(
                f"This model chooses its own starting points and fits once. Leave out {[*retries]}."
            )
        if optimizer is None:
            for key in settings:
                check_choice("optimizer_kwargs key", key, ("options", "timeout_sec"))
        self.estimate(
            None if optimizer is None else lambda: optimizer(mll.train(), **settings), settings
        )
        self._check_fit()
        return mll.eval()

    def estimate(
        self, search: Callable[[], Any] | None = None, settings: Mapping[str, Any] | None = None
    ) -> bool:
        """Fit in float64, by `search` if given, and say whether that succeeded."""
        self.refuse_fantasies("be fitted")
        before = {name: value.clone() for name, value in self.state_dict().items()}
        dtype = self._rows.X.dtype
        try:
            self.double()
            sample = self._fit_noise_curve()
            if search is None:
                self._fit_parameters(sample, **(settings or {}))
            else:
                search()
        except (ModelFittingError, torch.linalg.LinAlgError) as error:
            self.load_state_dict(before)
            message = f"The fit failed, so the model keeps its earlier parameters. {error}"
            warnings.warn(message, OptimizationWarning, stacklevel=4)
            return False
        finally:
            self.to(dtype)
        return True

    def compute_custom_loss(self, mll: MarginalLogLikelihood) -> Tensor:
        """The loss that `custom_fit` minimises, per site, for BoTorch's own optimisers."""
        _check_mll(mll)
        sample = self.fitting_sample()
        return self._objective(sample)() / len(sample.y)

    def _fit_noise_curve(self) -> Sample:
        self.noise_curve.fit(self.sites())
        sample = self.fitting_sample()
        if sample.spread > 0 and self.likelihood.raw_noise.requires_grad:
            with torch.no_grad():
                self.likelihood.raw_noise.copy_((sample.spread / sample.dof).log())
        return sample

    def _objective(self, sample: Sample) -> Callable[[], Tensor]:
        transform = getattr(self, "input_transform", None)
        warped = transform is not None and any(p.requires_grad for p in transform.parameters())
        raw_X = self.sites().X

        def loss() -> Tensor:
            value = self._loss(
                sample._replace(X=self._training_inputs(raw_X)) if warped else sample
            )
            return value + sample.replication_loss(self.likelihood.noise) if sample.dof else value

        return with_priors(self, loss)


def _check_mll(mll: MarginalLogLikelihood) -> None:
    if type(mll) is not ExactMarginalLogLikelihood:
        raise UnsupportedError(
            f"This model cannot be fitted by {type(mll).__name__}. Use "
            "`ExactMarginalLogLikelihood(model.likelihood, model)`."
        )
