"""Several outputs and batches of data: each member's numbers, in `SingleTaskGP`'s shapes."""

import copy
import pickle
from functools import cache

import pytest
import torch
from botorch.acquisition import PosteriorMean, ProximalAcquisitionFunction, qKnowledgeGradient
from botorch.acquisition.multi_objective.joint_entropy_search import (
    qLowerBoundMultiObjectiveJointEntropySearch,
)
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.predictive_entropy_search import (
    qMultiObjectivePredictiveEntropySearch,
)
from botorch.acquisition.multi_objective.utils import compute_sample_box_decomposition
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import get_matheron_path_model
from botorch.sampling.pathwise.utils import get_train_targets
from conformance import (
    BOUNDS,
    MODELS,
    NEW,
    PROBES,
    SITES,
    draw,
    each_model,
    fitted,
    mll_of,
    same_posterior,
    seeded_torch,  # noqa: F401
)
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import close, fit, moments, tensor, uniform
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_ext.models import StochasticKrigingGP

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
X, HILL = draw()
Y = torch.cat([HILL, 1e-7 * (X[:, :1] + draw(seed=1)[1] / 100)], -1)
FIRST = ScalarizedPosteriorTransform(tensor([1, 0]))


@cache
def _both(name):
    return fit(MODELS[name](X, Y))


def both(name="stochastic"):
    return copy.deepcopy(_both(name))


def normals(n):
    return SobolQMCNormalSampler(torch.Size([n]), seed=0)


@each_model
def test_each_output_is_the_model_of_that_column(name):
    model, alone = both(name), [fitted(name), fit(MODELS[name](X, Y[:, 1:]))]
    for noise in (False, True):
        found = model.posterior(PROBES, observation_noise=noise)
        parts = [part.posterior(PROBES, observation_noise=noise) for part in alone]
        close(found.mean, torch.cat([part.mean for part in parts], -1), 0, 1e-9)
        close(found.variance, torch.cat([part.variance for part in parts], -1), 0, 1e-9)
    close(model.noise_variance(PROBES)[:, 1:], alone[1].noise_variance(PROBES), 0, 1e-9)
    close(model.leave_one_out().mean[:, 1:], alone[1].leave_one_out().mean, 0, 1e-9)
    close(moments(model, PROBES, posterior_transform=FIRST)[1], moments(alone[0], PROBES)[1])
    close(moments(model, PROBES, output_indices=[0])[1], moments(alone[0], PROBES)[1])
    assert type(model.subset_output([0])) is MODELS[name].func
    same_posterior(model.subset_output([0]), alone[0])
    same_posterior(alone[0].subset_output([0]), alone[0])
    close(model.subset_output([1, 0]).posterior(PROBES).mean.flip(-1), found.mean)


@settings(max_examples=8)
@given(
    st.sampled_from([(), (2,), (3, 2)]),
    st.integers(1, 2),
    st.sampled_from([(), (4,)]),
    st.booleans(),
)
def test_shapes_are_those_of_the_stock_model(batch, m, lead, known):
    X, Y = uniform(*batch, 5, 2), uniform(*batch, 5, m, seed=2)
    points, new = uniform(*lead, *batch, 3, 2, seed=3), uniform(*batch, 2, 2, seed=4)

    def shapes(model):
        posterior = model.posterior(points, observation_noise=True)
        fantasy = model.fantasize(new, normals(6))
        grown = model.condition_on_observations(
            new, Y[..., :2, :], **({"noise": Y[..., :2, :]} if known else {})
        )
        tensors = [
            posterior.mean,
            posterior.variance,
            normals(7)(posterior),
            model.posterior(points[(0,) * len(lead + batch)]).mean,
            model(model.train_inputs[0]).variance,
            model.train_inputs[0],
            model.train_targets,
            model.outcome_transform.means,
            model.covar_module.lengthscale,
            fantasy.train_targets,
            grown.posterior(points).mean,
            get_matheron_path_model(model)(new),
        ]
        return [t.shape for t in tensors] + [model.batch_shape, fantasy.batch_shape]

    data = (X, Y, Y if known else None)
    assert shapes(StochasticKrigingGP(*data)) == shapes(SingleTaskGP(*data))


def test_each_place_in_a_batch_has_its_own_data_points_and_fantasies():
    X, Y = uniform(2, 3, 6, 2), uniform(2, 3, 6, 2, seed=2)
    X[0, 1, 1] = X[0, 1, 0]  # so that one data set has fewer sites
    points, new, seen = (uniform(4, 2, 3, n, 2, seed=n) for n in (5, 2, 2))
    model = StochasticKrigingGP(X, Y)
    found = model.posterior(points), model.condition_on_observations(new, seen).posterior(points)
    for i, j, k in ((0, 1, 0), (1, 2, 1), (1, 0, 0)):
        alone = StochasticKrigingGP(X[i, j], Y[i, j, :, k, None])
        grown = alone.condition_on_observations(new[3, i, j], seen[3, i, j, :, k, None])
        for posterior, expected in zip(found, (alone, grown), strict=True):
            mean, covariance = moments(expected, points[3, i, j])
            close(posterior.mean[3, i, j, :, k], mean)
            close(posterior.variance[3, i, j, :, k], covariance.diagonal())
    assert mll_of(model.train())(model(*model.train_inputs), model.train_targets).isfinite()
    with pytest.raises(UnsupportedError, match=r"each of `model\.members`"):
        model.leave_one_out(whole_sites=True)


@each_model
def test_batch_cross_validation(name):
    X, Y = draw(SITES[:6], 1)
    options = {**MODELS[name].keywords, "outcome_transform": Standardize(1, batch_shape=(6,))}
    found = batch_cross_validation(
        MODELS[name].func,
        ExactMarginalLogLikelihood,
        gen_loo_cv_folds(X, Y, 0 * Y + 60),
        model_init_kwargs=options,
    )
    mean, variance = moments(fit(MODELS[name](X[:-1], Y[:-1], 0 * Y[:-1] + 60)), X[-1:])
    assert found.posterior.mean.shape == (6, 1, 1)
    close(found.posterior.mean[-1, 0], mean, 1e-6)
    close(found.posterior.variance[-1], variance, 1e-6)


def test_new_targets_reach_their_own_outputs():
    model = both()
    before = model.posterior(PROBES).mean.detach()
    model.set_train_data(model.train_inputs, model.train_targets + tensor([[0], [1]]))
    close(
        model.posterior(PROBES).mean,
        before + model.outcome_transform.stdvs * tensor([0, 1]),
        0,
        1e-6,
    )


def test_other_fitting_routines_and_loo_cv():
    model, usual = StochasticKrigingGP(X, Y), both()
    fit_gpytorch_mll_scipy(mll_of(model))
    close(model.noise_variance(PROBES), usual.noise_variance(PROBES), 0, 0.01)
    mll = mll_of(model).train()
    loss = -mll(model(*model.train_inputs), model.train_targets)
    close(loss, model.compute_custom_loss(mll).detach())
    model = fit(StochasticKrigingGP(X, Y * tensor([1, 1e7])))
    found, held = loo_cv(model, observation_noise=False), model.leave_one_out(whole_sites=True)
    close(found.posterior.mean[:, 0], held.mean, rtol=1e-4)
    close(found.posterior.variance[:, 0], held.variance, rtol=1e-3)
    close(get_train_targets(model).T, held.observed)


def test_transforms_kernels_and_summaries_are_divided_among_the_outputs():
    kernel = ScaleKernel(RBFKernel(batch_shape=torch.Size([2])), batch_shape=torch.Size([2]))
    kernel.base_kernel.lengthscale = torch.tensor([[[0.25]], [[0.5]]])

    def build(Y, kernel):
        logs = ChainedOutcomeTransform(log=Log(), unit=Standardize(Y.shape[-1]))
        return StochasticKrigingGP(
            X, Y, covar_module=kernel, input_transform=Normalize(2), outcome_transform=logs
        )

    model, one = build(Y, kernel), ScaleKernel(RBFKernel())
    one.base_kernel.lengthscale = 0.5
    close(model.covar_module.base_kernel.lengthscale.flatten(), [0.25, 0.5], 1e-6)
    alone = build(Y[:, 1:], one).posterior(PROBES).rsample(torch.Size([4000])).mean(0).detach()
    for posterior in (model.posterior(PROBES), model.posterior(PROBES, [1])):
        close(posterior.rsample(torch.Size([4000])).mean(0)[:, -1:], alone, 0, 0.01)
    with pytest.raises(UnsupportedError, match=r"model\.members"):
        model.covar_module.outputscale = 2.0
    rows = Y.reshape(30, 3, 2)
    summary = StochasticKrigingGP.from_summary(SITES, rows.mean(1), rows.var(1), [3] * 30)
    close(fit(summary).posterior(PROBES).mean, both().posterior(PROBES).mean, 0, 1e-6)


def test_criteria_agree_with_a_model_list():
    model = fit(StochasticKrigingGP(X, Y * tensor([1, 1e7])))
    listed, batch = ModelListGP(*model.members), PROBES.reshape(4, 2, 2)
    front = NEW[None], model.posterior(NEW).mean.detach()[None]
    for build in (
        lambda m: qLogNoisyExpectedHypervolumeImprovement(m, [400, 10], SITES[:6], normals(8)),
        lambda m: qMultiObjectivePredictiveEntropySearch(m, front[0] + 0.3),
    ):
        close(build(model)(batch[:, :1]), build(listed)(batch[:, :1]).detach(), 1e-6, 1e-6)
    near = ProximalAcquisitionFunction(PosteriorMean(model, FIRST), tensor([3, 3]))
    close(near(SITES[-1:, None]), model.posterior(SITES[-1:]).mean[:, 0].detach())
    boxes = compute_sample_box_decomposition(front[1])
    assert qLowerBoundMultiObjectiveJointEntropySearch(model, *front, boxes)(batch).isfinite().all()
    gradient = qKnowledgeGradient(model, 3, posterior_transform=FIRST)
    assert torch.autograd.gradcheck(gradient, PROBES[None, :4].requires_grad_(), atol=1e-4)


@each_model
def test_paths_of_several_outputs(name):
    model = both(name)
    draws, posterior = get_matheron_path_model(model, torch.Size([500]))(NEW), model.posterior(NEW)
    z = (draws - posterior.mean) / posterior.variance.sqrt()
    close(z.mean(0), torch.zeros(3, 2), 0.2)
    close(z.std(0), torch.ones(3, 2), 0.2)


@each_model
def test_saving_copying_and_moving(name):
    model, loaded = both(name), MODELS[name](X, Y)
    loaded.load_state_dict(model.state_dict())
    expected = model.posterior(PROBES).mean.detach()
    for twin in (loaded, pickle.loads(pickle.dumps(model))):
        close(twin.posterior(PROBES).mean, expected, 0, 1e-12)
    single = model.float().posterior(PROBES.float()).mean
    assert single.dtype == model.train_inputs[0].dtype == torch.float32
    close(single, expected, 0, 1e-3)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: StochasticKrigingGP(X, Y, Y[:, :1]), r"like `train_Y`, \(90, 2\)"),
        (lambda: StochasticKrigingGP(X, Y, train_stream=X[:5, :1]), "`train_stream` must match"),
        (lambda: StochasticKrigingGP(X, Y, trends="linear"), "trends"),
        (lambda: both().subset_output([2]), "`idcs` must name outputs from 0 to 1"),
        (lambda: both().posterior(BOUNDS, observation_noise=X[:2, :1]), r"x n x 2"),
        (lambda: both().condition_on_observations(NEW, NEW[:, :1]), r"`Y` must be \.\.\. x n x 2"),
    ],
)
def test_bad_arguments(use, message):
    with pytest.raises((TypeError, ValueError), match=message):
        use()
