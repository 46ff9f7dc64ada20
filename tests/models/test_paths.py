"""Functions drawn from a model have its posterior's mean and covariance."""

from functools import partial

import pytest
import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputPerturbation
from botorch.models.transforms.outcome import Log
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import (
    draw_kernel_feature_paths,
    draw_matheron_paths,
    gaussian_update,
)
from conformance import (
    BOUNDS,
    MODELS,
    NEW,
    PROBES,
    SITES,
    draw,
    each_model,
    either_noise,
    fitted,
    seeded_torch,  # noqa: F401
    surface,
)
from gpytorch.kernels import PeriodicKernel, RBFKernel, ScaleKernel
from helpers import close, fit, moments, tensor

from botorch_ext import Space
from botorch_ext.models import (
    IntrinsicKrigingGP,
    LatticeGMRF,
    MultiScaleKernel,
    StochasticKrigingGP,
)

DRAWS = 2000
# Sites, other nodes, a point between nodes, and one outside the sites' range.
POINTS = torch.cat([PROBES, tensor([[16.3, 0.4], [8, 6]])])


def check(draws, mean, covariance, jointly=True):
    """Sampling leaves errors of 0.03 in these ratios, and the random features some more."""
    sd = covariance.diagonal().sqrt()
    close((draws.mean(0) - mean) / sd, 0 * sd, 0.1)
    error = (draws.T.cov() - covariance) / sd / sd[:, None]
    assert (error if jointly else error.diagonal()).abs().max() < 0.25


def check_model(model, jointly=True):
    draws = draw_matheron_paths(model, torch.Size([DRAWS]))(POINTS)
    check(draws, *moments(model, POINTS), jointly)


@each_model
@either_noise
def test_moments(name, known):
    check_model(fitted(name, known), jointly=name != "additive")


STREAM = torch.arange(3).repeat(30)[:, None]
MASKED = Space(BOUNDS, integer=True, feasible=lambda x: x.sum() != 30 and x.sum() > 5)
OTHERS = {
    "quadratic trend": partial(StochasticKrigingGP, trend="quadratic"),
    "rbf": partial(StochasticKrigingGP, covar_module=ScaleKernel(RBFKernel())),
    "streams": partial(StochasticKrigingGP, covar_module=MultiScaleKernel(2), train_stream=STREAM),
    "order 0": partial(IntrinsicKrigingGP, order=0),
    "order 2": partial(IntrinsicKrigingGP, order=[2, 1]),
    "masked": partial(LatticeGMRF, space=MASKED),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_kernels_trends_and_solvers(name):
    X, Y = draw(SITES.where(SITES.sum(-1, keepdim=True) > 5, SITES + 1))
    check_model(fit(OTHERS[name](X, Y + 10 * STREAM * (name == "streams"))))


def test_paths_carry_the_trends_uncertainty_far_from_the_data():
    model, far = StochasticKrigingGP(*draw(), trend="linear"), tensor([[200, 100]])
    variance = model.posterior(far).variance.item()
    assert variance > 50 * model.covar_module.outputscale * model.outcome_transform.stdvs**2
    draws = draw_matheron_paths(model, torch.Size([DRAWS]))(far)
    assert draws.var().item() == pytest.approx(variance, rel=0.2)


@each_model
def test_paths_of_a_batch_of_fantasies(name):
    Y = torch.stack([surface(NEW), surface(NEW) + 40])
    model = fitted(name).condition_on_observations(NEW, Y)
    draws = draw_matheron_paths(model, torch.Size([DRAWS]))(POINTS)
    for i, (mean, covariance) in enumerate(zip(*moments(model, POINTS), strict=True)):
        check(draws[:, i], mean, covariance, jointly=False)


@each_model
def test_a_path_is_one_differentiable_function_that_outlasts_the_model(name):
    model = fitted(name)
    paths = draw_matheron_paths(model, torch.Size([3]))
    values = paths(POINTS)
    close(paths(POINTS[:, None, None])[..., 0].T, values, 1e-6)
    close(paths(POINTS[:6].reshape(3, 2, 2))[2], values[2, 4:6], 1e-6)
    assert torch.autograd.gradcheck(paths, POINTS[-2:-1].clone().requires_grad_(), atol=1e-3)
    for value in model.state_dict().values():
        value *= 2 if value.is_floating_point() else True
    close(paths(POINTS), values)


@each_model
def test_thompson_sampling(name):
    search = {"num_restarts": 2, "raw_samples": 64, "options": {"maxiter": 5}}
    X, _ = optimize_acqf(PathwiseThompsonSampling(fitted(name)), BOUNDS, q=2, **search)
    assert surface(X).min() > 420


def test_transforms_apply_to_paths():
    shifts = InputPerturbation(tensor([[0, 0], [1, 0]]))
    model = fit(StochasticKrigingGP(*draw(), input_transform=shifts, outcome_transform=Log()))
    draws = draw_matheron_paths(model, torch.Size([DRAWS]))(NEW)
    close(draws.mean(0), model.posterior(NEW).mean[:, 0].detach(), 1.0)


def test_prior_paths_have_the_kernels_covariance():
    model = fitted("stochastic")
    sampler = partial(draw_kernel_feature_paths, num_features=4096)
    shift, scale = model.affine_map()
    prior = scale**2 * model.covar_module(model.inputs(POINTS)).to_dense().detach()
    check(sampler(model, torch.Size([DRAWS]))(POINTS), shift, prior)


def test_what_cannot_be_drawn_says_so():
    model = StochasticKrigingGP(*draw(), covar_module=PeriodicKernel())
    with pytest.raises(UnsupportedError, match="MaxPosteriorSampling"):
        draw_matheron_paths(model, torch.Size([2]))
    model = MODELS["stochastic"](*draw())
    with pytest.raises(UnsupportedError, match="no `update_strategy`"):
        draw_matheron_paths(model, torch.Size([2]), update_strategy=print)
    with pytest.raises(UnsupportedError, match="draw_matheron_paths"):
        gaussian_update(model, torch.zeros(2, 30))
