"""Every place where BoTorch reads a model's attributes, on our models and on `SingleTaskGP`.

The stock model is there to show that each expectation is BoTorch's own.
"""

import copy
from functools import cache

import pytest
import torch
from botorch.acquisition import (
    PosteriorMean,
    ProximalAcquisitionFunction,
    qLowerBoundMaxValueEntropy,
    qMaxValueEntropy,
    qMultiStepLookahead,
    qNegIntegratedPosteriorVariance,
)
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_step_lookahead import make_best_f
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.acquisition.risk_measures import CVaR, Expectation
from botorch.cross_validation import loo_cv
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    InputPerturbation,
    Normalize,
)
from botorch.optim.initializers import sample_points_around_best
from botorch.optim.utils import get_data_loader, get_X_baseline
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise.utils import get_train_inputs, get_train_targets
from botorch.utils.evaluation import compute_in_sample_model_fit_metric
from conformance import (
    BOUNDS,
    MODELS,
    NEW,
    NODES,
    PROBES,
    SITES,
    draw,
    each_model,
    either_noise,
    fitted,
    mll_of,
    noise_sd,
    seeded_torch,  # noqa: F401
    surface,
)
from gpytorch.kernels import RBFKernel
from helpers import close, fit, moments, tensor

from botorch_ext.acquisition import LogAugmentedExpectedImprovement
from botorch_ext.models import StochasticKrigingGP

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
BUILD = {**MODELS, "stock": SingleTaskGP}
beside_stock = pytest.mark.parametrize("name", BUILD)
TOP = tensor([17, 1])
BETWEEN = PROBES * 0.9 + 0.1 * BOUNDS.mean(0) + 0.013


@cache
def _stock():
    return fit(SingleTaskGP(*draw(), covar_module=RBFKernel(ard_num_dims=2)))


def model_of(name):
    return copy.deepcopy(_stock()) if name == "stock" else fitted(name)


def distinct(X):
    return X.unique(dim=0)


@beside_stock
def test_calling_the_model_takes_raw_points(name):
    model = model_of(name)
    (mean, covariance), direct = moments(model, PROBES), model(PROBES)
    shift, scale = model.outcome_transform.means[0], model.outcome_transform.stdvs[0]
    close(shift + scale * direct.mean, mean, 1e-6)
    close(scale**2 * direct.covariance_matrix, covariance, 1e-6)
    close(model(model.transform_inputs(PROBES)).mean, direct.mean.detach())
    noisy = moments(model, PROBES, observation_noise=True)[1]
    close(scale**2 * model.likelihood(direct).covariance_matrix, noisy, 1e-6)


@beside_stock
def test_a_given_transform_applies_as_in_botorch(name):
    model = BUILD[name](*draw(), input_transform=Normalize(2, bounds=BOUNDS)).eval()
    direct = model.outcome_transform.untransform(
        model(model.transform_inputs(PROBES)).mean[:, None]
    )
    close(direct[0], model.posterior(PROBES).mean.detach(), 1e-6)
    close(distinct(model.train_inputs[0]), distinct(model.transform_inputs(SITES)))
    close(distinct(get_X_baseline(PosteriorMean(model))), distinct(SITES))
    if name in ("stochastic", "intrinsic", "additive"):
        with pytest.raises(UnsupportedError, match="each of its `models`"):
            ModelListGP(model).condition_on_observations([NEW], surface(NEW))


@beside_stock
@pytest.mark.parametrize("training", [False, True])
def test_training_data_read_as_raw(name, training):
    model = model_of(name).train(training)
    for X in (
        model.train_inputs[0],
        get_train_inputs(model)[0],
        get_train_inputs(model, transformed=True)[0],
        get_data_loader(model).dataset.tensors[0],
        get_X_baseline(PosteriorMean(model)),
        get_X_baseline(PosteriorMean(ModelListGP(model))),
    ):
        close(distinct(X), distinct(SITES))
    close(get_train_targets(model).mean(), draw()[1].mean())
    close(make_best_f(model, None)["best_f"], model.train_targets.max())


@beside_stock
def test_sampling_around_the_best(name):
    points = sample_points_around_best(PosteriorMean(model_of(name)), 32, 1e-3, BOUNDS)
    assert surface(points).min() > surface(SITES).quantile(0.8)


@beside_stock
@pytest.mark.parametrize("transformed", [False, True])
def test_proximal_weights_centre_on_the_last_point(name, transformed):
    plain = PosteriorMean(model_of(name))
    near = ProximalAcquisitionFunction(plain, tensor([2.0, 3.0]), transformed)
    weight = (-((PROBES - SITES[-1]) / tensor([2, 3])).square().sum(-1) / 2).exp()
    close(near(PROBES[:, None]), weight * plain(PROBES[:, None]).detach(), 1e-6)


@beside_stock
@pytest.mark.parametrize("kind", [qLowerBoundMaxValueEntropy, qMaxValueEntropy, "JES", "PES"])
def test_entropy_searches_look_near_the_top(name, kind):
    model = model_of(name)
    if isinstance(kind, str):
        draws = model.posterior(NODES).rsample(torch.Size([8])).detach()[..., 0]
        best, at = draws.max(-1)
        if kind == "JES":
            criterion = qJointEntropySearch(model, NODES[at], best[:, None])
        else:
            criterion = qPredictiveEntropySearch(model, NODES[at] + 0.3)
    else:
        criterion = kind(model, NODES)
        close(distinct(criterion.candidate_set), NODES)
    with torch.no_grad():
        value = criterion(NODES[:, None])
    assert value.isfinite().all()
    assert surface(NODES[value.topk(5).indices]).mean() > surface(NODES).quantile(0.7)


@beside_stock
def test_the_entropy_search_that_ax_would_build(name):
    model = model_of(name)
    inputs = get_acqf_input_constructor(qJointEntropySearch)(model, BOUNDS.T.tolist(), num_optima=3)
    assert surface(inputs["optimal_inputs"]).median() > 450
    assert qJointEntropySearch(**inputs)(PROBES[:, None]).isfinite().all()


@beside_stock
def test_criteria_on_fantasies(name):
    model = model_of(name)
    left = qNegIntegratedPosteriorVariance(model, PROBES)(NEW[:1, None])
    covariance = moments(model, torch.cat([NEW[:1], PROBES]))[1]
    total = moments(model, NEW[:1], observation_noise=True)[1][0]
    expected = (covariance.diagonal()[1:] - covariance[0, 1:] ** 2 / total).mean()
    close(-left[0], expected, rtol=1e-6)
    tree = qMultiStepLookahead(model, [1, 1], [2, 2])
    assert tree(PROBES[None, :7]).isfinite().all()


@beside_stock
def test_the_hessian_of_the_posterior_matches_differences_of_its_gradient(name):
    model, x = model_of(name), BETWEEN[5]
    for read in (
        lambda z: model.posterior(z[None]).mean.sum(),
        lambda z: model.posterior(z[None], observation_noise=True).variance.sum(),
        lambda z: LogAugmentedExpectedImprovement(model)(z[None]).sum(),
    ):
        steps = 1e-4 * torch.eye(2).double()
        slopes = [
            torch.stack([torch.autograd.functional.jacobian(read, x + s * step) for step in steps])
            for s in (1, -1)
        ]
        expected = (slopes[0] - slopes[1]) / 2e-4
        assert expected.abs().max() > 1e-3
        close(torch.autograd.functional.hessian(read, x), expected, 1e-4, 1e-4)


def test_the_hessian_at_a_site():
    model = fitted("stochastic")

    def hessian(x):
        return torch.autograd.functional.hessian(lambda z: model.posterior(z[None]).mean.sum(), x)

    close(hessian(SITES[0]), hessian(SITES[0] + 1e-3), 0.02)


@each_model
def test_the_hessian_of_the_loss(name):
    model = fitted(name)
    raw, mll = next(p for p in model.parameters() if p.numel() > 1), mll_of(model)

    def slope(**options):
        return torch.autograd.grad(model.compute_custom_loss(mll), raw, **options)[0].flatten()

    (found,), before = torch.autograd.grad(slope(create_graph=True)[0], raw), slope()
    raw.data.view(-1)[0] += 1e-4
    assert found.abs().max() > 1e-3
    close(found.flatten(), (slope() - before) / 1e-4, 1e-4, 1e-2)


SHIFTS = tensor([[0, 0], [1, 0], [0, -1], [-1, 1]])


@beside_stock
def test_input_perturbation_with_risk_measures(name):
    model = fit(BUILD[name](*draw(), input_transform=InputPerturbation(SHIFTS)))
    plain = copy.deepcopy(model).train()
    del plain.input_transform
    shifted = (PROBES[:, None] + SHIFTS).flatten(0, 1)
    for noise in (False, True):
        found, expected = (
            moments(m, X, observation_noise=noise) for m, X in ((model, PROBES), (plain, shifted))
        )
        close(found[0], expected[0], 1e-6)
        close(found[1], expected[1], 1e-6)
    sampler = SobolQMCNormalSampler(torch.Size([16]), seed=0)
    for risk in (CVaR(0.5, n_w=4), Expectation(n_w=4)):
        criterion = qLogNoisyExpectedImprovement(model, SITES[:6], sampler, risk)
        assert criterion(TOP[None]) > criterion(BOUNDS[:1] + 1)
    fantasy = model.fantasize(NEW, sampler)
    assert fantasy.posterior(PROBES).mean.shape == (16, 32, 1)
    with pytest.raises(UnsupportedError, match="one value a point"):
        LogAugmentedExpectedImprovement(model)


@pytest.mark.parametrize("kind", [StochasticKrigingGP, SingleTaskGP])
def test_other_one_to_many_transforms(kind):
    (X, Y), unit = draw(), Normalize(2, bounds=BOUNDS)
    plain = kind(X, Y, input_transform=unit)
    scaled = InputPerturbation(SHIFTS / (BOUNDS[1] - BOUNDS[0]))
    shifted = (PROBES[:, None] + SHIFTS).flatten(0, 1)
    levels = AppendFeatures(tensor([[0.0], [2.0]]))
    appended = torch.cartesian_prod(PROBES[:, 0], tensor([0, 2]))
    for steps, given, meant in (
        ({"a": InputPerturbation(SHIFTS), "b": unit}, PROBES, shifted),
        ({"a": unit, "b": scaled}, PROBES, shifted),
        ({"a": levels, "b": unit}, PROBES[:, :1], appended),
    ):
        model = kind(X, Y, input_transform=ChainedInputTransform(**steps).train())
        close(moments(model, given)[0], moments(plain, meant)[0], 1e-6)


def test_a_transform_may_not_multiply_the_sites():
    perturbation = InputPerturbation(SHIFTS, transform_on_train=True)
    with pytest.raises(UnsupportedError, match="`transform_on_train=False`"):
        StochasticKrigingGP(*draw(), input_transform=perturbation)


@each_model
@either_noise
@pytest.mark.parametrize("noisy", [False, True])
def test_loo_cv_keeps_the_trends_uncertainty(name, known, noisy):
    model = fitted(name, known)
    held, found = model.leave_one_out(whole_sites=True), loo_cv(model, observation_noise=noisy)
    close(found.observed_Y[:, 0], held.observed)
    close(found.posterior.mean[:, 0], held.mean, 0.01)
    close(found.posterior.variance[:, 0], held.variance + noisy * held.noise, rtol=1e-3)


def test_loo_cv_refuses_shared_streams():
    model = StochasticKrigingGP(*draw(), train_stream=torch.arange(3).repeat(30)[:, None])
    with pytest.raises(UnsupportedError, match=r"model\.leave_one_out"):
        loo_cv(model)


@beside_stock
def test_in_sample_metrics_prefer_the_fit(name):
    model, mean = model_of(name), model_of(name).posterior(PROBES).mean.detach()
    before = BUILD[name](*draw())
    after = compute_in_sample_model_fit_metric(model, "BIC")
    assert after < compute_in_sample_model_fit_metric(before, "BIC")
    close(model.posterior(PROBES).mean, mean)


@pytest.mark.parametrize("name", ["stochastic", "additive", "stock"])
def test_length_scales_can_be_read_and_set(name):
    model = model_of(name)
    assert model.covar_module.lengthscale.shape == (1, 2)
    before = moments(model, PROBES)[0]
    model.train().covar_module.lengthscale = tensor([0.05, 0.07])
    close(model.covar_module.lengthscale, [[0.05, 0.07]])
    assert (moments(model, PROBES)[0] - before).abs().max() > 1


@each_model
def test_unknown_variances_are_learnt_beside_known_ones(name):
    X, Y = draw()
    Yvar = torch.where(X[:, :1] > 15, torch.nan, noise_sd(X) ** 2)
    model, unknown = fit(MODELS[name](X, Y, Yvar)), Yvar.isnan()
    noise = model.leave_one_out().noise
    close(noise[~unknown], Yvar[~unknown])
    within_sites = Y[unknown].reshape(-1, 3).var(-1).mean()
    # These repeats happen to scatter too widely, and the sites' means draw the estimate back.
    assert noise_sd(X)[unknown].square().mean() < noise[unknown].mean() < within_sites
    close(moments(fit(MODELS[name](X, Y, torch.nan * Y)), NEW)[0], moments(fitted(name), NEW)[0])


def test_rows_of_known_variance_cannot_share_a_stream_with_others():
    X, Y = draw()
    Yvar, stream = torch.where(X[:, :1] > 15, torch.nan, 0 * Y + 50), torch.arange(3).repeat(30)
    with pytest.raises(ValueError, match="Label the others -1"):
        StochasticKrigingGP(X, Y, Yvar, train_stream=stream[:, None])
