"""Functions drawn from a model, for BoTorch's pathwise sampling (Wilson et al., 2020).

Kriging's error does not depend on the trend. So with `g` from the prior without its trend, noise
`ε` and the model's own weights `λ(x)`, the function `mean(x) + g(x) - λ(x)ᵀ (g(X) + ε)` is a draw
from the posterior, with the trend's uncertainty in it.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import SamplePath, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from botorch.sampling.pathwise.utils import get_output_transform
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botorch_ext.checks import check_count
from botorch_ext.linalg.features import Draws, combine
from botorch_ext.models.data.transforms import multiply_points, to_solver

_FEATURES = 2048
_ENTRIES = 2**23  # of a points-by-features matrix held at once


class _Paths(SamplePath):
    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Do nothing: these models are no ensembles."""


class ModelPaths(_Paths):
    """A solver's `draws` in the user's units. Later changes to the model do not reach them."""

    def __init__(self, model: Any, draws: Draws) -> None:
        super().__init__()
        self.draws, self._dtype = draws, model.rows.X.dtype
        self._transform = copy.deepcopy(getattr(model, "input_transform", None))
        self._untransform = copy.deepcopy(get_output_transform(model))

    def forward(self, X: Tensor) -> Tensor:
        """The `... x q` values at `... x q x d` points, whose batch broadcasts with the paths'."""
        points = multiply_points(self._transform, X.to(self._dtype))
        points = to_solver(self._transform, points).double()
        at_once = max(1, _ENTRIES // (_FEATURES * points.shape[:-2].numel()))
        values = torch.cat([self.draws(part) for part in points.split(at_once, -2)], -1)
        if self._untransform is not None:
            values = self._untransform(values.reshape(-1)).reshape(values.shape)
        return values.to(X.dtype if X.is_floating_point() else self._dtype)


class _BatchPaths(_Paths):
    """Paths of a `ModelBatch`. As in BoTorch, outputs are the last batch dimension."""

    def __init__(self, model: Any, shape: torch.Size, draw: Callable[..., SamplePath]) -> None:
        super().__init__()
        spare = (1,) * (len(model.batch_shape) - len(model.members[0].batch_shape))
        self._layout = model.layout
        self.paths = torch.nn.ModuleList(
            draw(member, sample_shape=torch.Size([*shape, *spare])) for member in model.members
        )

    def forward(self, X: Tensor) -> Tensor:
        parts = zip(self.paths, self._layout.split_stacked(X, 2), strict=True)
        return self._layout.stack([path(points) for path, points in parts], 1)


@torch.no_grad()
def _draw_prior(model: Any, sample_shape: torch.Size, num_features: int = _FEATURES) -> ModelPaths:
    features = check_count("num_features", num_features, minimum=2)
    shape = torch.Size([*sample_shape, *model.batch_shape])
    return ModelPaths(model, model.draw_prior(shape, features))


@torch.no_grad()
def _draw_posterior(
    model: Any, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> ModelPaths:
    prior = prior_sampler(model=model, sample_shape=sample_shape)
    if not isinstance(prior, ModelPaths) or update_strategy is not gaussian_update:
        _refuse_update(model)
    X, noise = model.draw_noise(torch.Size([*sample_shape, *model.batch_shape]))
    process, observed = model.process(), prior.draws(X) + noise

    def draws(points: Tensor) -> Tensor:
        at = process.predict(points)
        return at.mean + prior.draws(points) - combine(process.weights(at), observed)

    return ModelPaths(model, draws)


def _refuse_update(model: Any, *args: Any, **settings: Any) -> NoReturn:
    raise UnsupportedError(
        "This model updates its own prior paths, so that they keep the trend's uncertainty. Call "
        "`draw_matheron_paths` with no `update_strategy`, and with `draw_kernel_feature_paths` or "
        "a `partial` of it as `prior_sampler`."
    )


def register_paths(single: type, batch: type) -> None:
    """Have BoTorch draw the paths of these classes of model here."""

    def for_members(draw: Callable[..., SamplePath]) -> Callable[..., SamplePath]:
        return lambda model, sample_shape, **settings: _BatchPaths(
            model, sample_shape, partial(draw, **settings)
        )

    for dispatcher, draw in (
        (DrawKernelFeaturePaths, _draw_prior),
        (DrawMatheronPaths, _draw_posterior),
    ):
        dispatcher.register(single)(draw)
        dispatcher.register(batch)(for_members(draw))
    GaussianUpdate.register((single, batch), GaussianLikelihood)(_refuse_update)
