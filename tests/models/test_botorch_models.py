"""Every model in BoTorch's own machinery: each use works, or says what to use instead."""

import copy
import io
import pickle

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, PosteriorMean, qKnowledgeGradient
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import Warp
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from botorch.utils.datasets import SupervisedDataset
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
    noise_sd,
    same_posterior,
    seeded_torch,  # noqa: F401
    surface,
    with_parameters_of,
)
from gpytorch.mlls import (
    ExactMarginalLogLikelihood,
    SumMarginalLogLikelihood,
)
from helpers import close, fit, moments, tensor
from scipy import stats

from botorch_ext import models
from botorch_ext.models.core.base import SimulationGP

pytestmark = each_model
SEARCH = {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 6}}


def assert_fits(model):
    """The error is a small share of the surface's spread.

    The edges are left out, because there a lattice model's prior pulls towards the overall mean.
    """
    inner = NODES[((BOUNDS[0] < NODES) & (BOUNDS[1] > NODES)).all(-1)]
    error = model.posterior(inner.unsqueeze(-2)).mean[:, 0].detach() - surface(inner)
    assert error.square().mean().sqrt() < 0.35 * surface(NODES).std()


def normals(n):
    return SobolQMCNormalSampler(torch.Size([n]), seed=0)


def test_the_table_has_every_model(name):
    exported = {getattr(models, n) for n in models.__all__}
    wanted = {kind for kind in exported if issubclass(kind, SimulationGP)}
    assert {build.func for build in MODELS.values()} == wanted


@either_noise
def test_fit_gpytorch_mll(name, known):
    X, Y = draw()
    before, model = MODELS[name](X, Y, noise_sd(X) ** 2 if known else None), fitted(name, known)

    def loss(model):
        return model.compute_custom_loss(ExactMarginalLogLikelihood(model.likelihood, model))

    assert loss(model) < loss(before)
    assert_fits(model)
    assert not model.training


def test_batches_of_points_match_single_sets(name):
    model, X = fitted(name), PROBES.reshape(2, 2, 2, 2)
    mean, covariance = moments(model, X)
    flat_mean, flat_covariance = moments(model, PROBES)
    close(mean.flatten(), flat_mean, 1e-7)
    close(covariance[1, 0], flat_covariance[4:6, 4:6], 1e-7)
    close(model.posterior(PROBES[:, None]).variance.flatten(), flat_covariance.diagonal(), 1e-7)


def test_log_ei(name):
    model = fitted(name)
    criterion = LogExpectedImprovement(model, best_f=tensor(480.0))
    mean, covariance = moments(model, PROBES)
    sd = covariance.diagonal().sqrt()
    z = ((mean - 480) / sd).numpy()
    expected = sd * tensor(z * stats.norm.cdf(z) + stats.norm.pdf(z))
    close(criterion(PROBES[:, None]).exp(), expected, 1e-7)
    x, _ = optimize_acqf(criterion, BOUNDS, q=1, **SEARCH)
    assert surface(x) > 470


@pytest.mark.parametrize("cache_root", [True, False])
def test_q_log_nei(name, cache_root):
    model, ranked = fitted(name), NODES[surface(NODES)[:, 0].argsort(descending=True, stable=True)]
    baseline, batch = ranked[5:13], ranked[1:3]
    settings = {"prune_baseline": False, "cache_root": cache_root}
    criterion = qLogNoisyExpectedImprovement(model, baseline, normals(8192), **settings)
    mean, covariance = moments(model, torch.cat([baseline, batch]))
    f = tensor(stats.multivariate_normal(mean, covariance, allow_singular=True).rvs(100_000, 0))
    gain = (f[:, 8:].amax(-1) - f[:, :8].amax(-1)).clamp_min(0)
    close(criterion(batch[None]).exp()[0], gain.mean(), 3 * float(gain.std()) / 8192**0.5)
    criterion = qLogNoisyExpectedImprovement(model, SITES, normals(32), cache_root=cache_root)
    X, _ = optimize_acqf(criterion, BOUNDS, q=2, **SEARCH)
    assert surface(X).max() > 460


@either_noise
def test_q_knowledge_gradient(name, known):
    model, sampler = fitted(name, known), normals(4)
    criterion = qKnowledgeGradient(model, num_fantasies=4, sampler=sampler)
    x, answers = NEW[:1], PROBES[-4:]
    value = criterion(torch.cat([x, answers])[None])
    outputs = sampler(model.posterior(x[None], observation_noise=True)).detach().flatten()
    mean, covariance = moments(model, torch.cat([x, answers]))
    gain = covariance[0, 1:] / (covariance[0, 0] + model.noise_variance(x)[0, 0])
    close(value[0], (mean[1:] + gain * (outputs - mean[0])).mean(), 1e-6)
    between = (torch.cat([x, answers]) * 0.9 + 0.1 * BOUNDS.mean(0) + 0.013)[None].requires_grad_()
    assert torch.autograd.gradcheck(criterion, between, atol=1e-4, fast_mode=True)
    best, _ = optimize_acqf(criterion, BOUNDS, q=1, **SEARCH)
    assert ((best >= BOUNDS[0]) & (best <= BOUNDS[1])).all()


def two_outputs(name):
    """The hill, and a cost that is at most 0 where the first input is at most 14."""
    X, Y = draw()
    both = ModelListGP(MODELS[name](X, Y), MODELS[name](X, X[:, :1] - 14.5 + (Y - surface(X)) / 50))
    fit_gpytorch_mll(SumMarginalLogLikelihood(both.likelihood, both))
    return both


def test_model_list(name):
    both = two_outputs(name)
    same_posterior(both.models[0], fitted(name))
    close(both.posterior(PROBES).mean[:, 1], moments(both.models[1], PROBES)[0])

    objective = GenericMCObjective(lambda samples, X=None: samples[..., 0])
    constrained = qLogNoisyExpectedImprovement(
        both,
        SITES[SITES[:, 0] <= 12],
        normals(64),
        objective,
        constraints=[lambda samples: samples[..., 1]],
    )
    x, _ = optimize_acqf_discrete(constrained, 1, NODES)
    assert x[0, 0] <= 14
    assert surface(x) > 440

    hypervolume = qLogNoisyExpectedHypervolumeImprovement(both, [400, 0], SITES, normals(16))
    x, _ = optimize_acqf(hypervolume, BOUNDS, q=1, **SEARCH)
    assert x[0, 0] > 16  # the front runs from the top of the hill to the highest second output

    fantasy = both.fantasize(NEW, ListSampler(normals(3), normals(3)))
    assert (fantasy.posterior(NEW).variance < both.posterior(NEW).variance).all()
    grown = both.condition_on_observations([NEW, NEW], surface(NEW).expand(-1, 2))
    alone = both.models[0].condition_on_observations(NEW, surface(NEW))
    close(moments(grown.models[0], PROBES)[0].flatten(), moments(alone, PROBES)[0], 1e-6)

    twin = ModelListGP(*(MODELS[name](m.rows.X, m.rows.mean[:, None]) for m in both.models))
    twin.load_state_dict(both.state_dict())
    same_posterior(twin.models[1], both.models[1])


def test_normalize(name):
    X, Y = draw()
    inside = fit(MODELS[name](X, Y, input_transform=Normalize(2, bounds=BOUNDS)))
    # A lattice has no units to scale, so there the transform must change nothing.
    scale = torch.clone if name == "lattice" else Normalize(2, bounds=BOUNDS)
    outside = fit(MODELS[name](scale(X), Y, input_transform=None))
    for ours, theirs in zip(moments(inside, PROBES), moments(outside, scale(PROBES)), strict=True):
        close(ours, theirs, 1e-3, rtol=1e-3)


def test_other_input_transforms(name):
    (X, Y), warp = draw(), Warp(2, [0, 1], bounds=BOUNDS)
    refusals = {"additive": "Use a fixed transform", "lattice": "must be None, a `Normalize`"}
    if name in refusals:
        with pytest.raises(UnsupportedError, match=refusals[name]):
            MODELS[name](X, Y, input_transform=warp)
    else:
        assert_fits(fit(MODELS[name](X, Y, input_transform=warp)))
        assert (warp.concentration0 != 1).all()


def test_outcome_transforms(name):
    X, Y = draw()
    same_posterior(fit(MODELS[name](X, Y, outcome_transform=Standardize(1))), fitted(name))
    assert_fits(fit(MODELS[name](X, Y, outcome_transform=None)))
    inside = fit(MODELS[name](X, Y, outcome_transform=Log()))
    mean, covariance = moments(fit(MODELS[name](X, Y.log(), outcome_transform=None)), PROBES)
    close(inside.posterior(PROBES).mean[:, 0], (mean + covariance.diagonal() / 2).exp(), 1e-6)
    with pytest.raises(UnsupportedError, match="Transform `train_Y` yourself"):
        inside.noise_variance(PROBES)


def test_posterior_transform(name):
    model, transform = fitted(name), ScalarizedPosteriorTransform(tensor([-2.0]), offset=7.0)
    mean, covariance = moments(model, PROBES)
    turned_mean, turned_covariance = moments(model, PROBES, posterior_transform=transform)
    close(turned_mean, 7 - 2 * mean)
    close(turned_covariance, 4 * covariance)
    close(PosteriorMean(model, transform)(PROBES[:, None]), 7 - 2 * mean, 1e-7)


@either_noise
def test_observation_noise(name, known):
    model = fitted(name, known)
    latent = moments(model, SITES)[1]
    added = moments(model, SITES, observation_noise=True)[1] - latent
    close(added, torch.diag(model.noise_variance(SITES)[:, 0]), 1e-7)
    ratio = added.diagonal() / noise_sd(SITES)[:, 0] ** 2
    close(ratio.log().mean(), 0.0, 0.4 if not known else 1e-9)
    # As with `SingleTaskGP`, a tensor is in transformed units.
    given = moments(model, SITES, observation_noise=torch.ones_like(SITES[:, :1]))[1] - latent
    close(given.diagonal(), model.outcome_transform.stdvs.square().expand(1, 30)[0], 1e-7)


@either_noise
def test_conditioning_equals_a_model_of_all_the_data(name, known):
    model, (X, Y) = fitted(name, known), draw()
    more_X, more_Y = draw(torch.cat([NEW, SITES[-1:]]), replications=2, seed=1)
    all_X, all_Y = torch.cat([X, more_X]), torch.cat([Y, more_Y])
    noise = noise_sd(more_X) ** 2 / model.outcome_transform.stdvs**2 if known else None
    whole = with_parameters_of(model, name, all_X, all_Y, noise_sd(all_X) ** 2 if known else None)
    conditioned = model.condition_on_observations(more_X, more_Y, noise=noise)
    same_posterior(conditioned, whole)
    same_posterior(model, fitted(name, known))

    # Both must be the Gaussian update of the first posterior, and so must a batch of fantasies.
    mean, covariance = moments(model, torch.cat([more_X, PROBES]))
    variances = noise_sd(more_X) ** 2 if known else model.noise_variance(more_X)
    gain = torch.linalg.solve(covariance[:8, :8] + variances[:, 0].diag(), covariance[:8, 8:]).T
    expected = (
        mean[8:] + gain @ (more_Y[:, 0] - mean[:8]),
        covariance[8:, 8:] - gain @ covariance[:8, 8:],
    )
    batch = model.condition_on_observations(more_X, torch.stack([more_Y, -more_Y]), noise=noise)
    for plain, batched, exact in zip(
        moments(conditioned, PROBES), moments(batch, PROBES), expected, strict=True
    ):
        close(plain, exact, 1e-5)
        close(batched[0], exact, 1e-5)


def test_partly_known_variances(name):
    (X, Y), model = draw(), fitted(name)
    Yvar = model.noise_variance(X)
    Yvar[::2] = torch.nan
    same_posterior(with_parameters_of(model, name, X, Y, Yvar), model)
    dataset = SupervisedDataset(X, Y, Yvar=Yvar, feature_names=["a", "b"], outcome_names=["y"])
    inputs = MODELS[name].func.construct_inputs(dataset)
    same_posterior(with_parameters_of(model, name, *inputs.values()), model)
    assert_fits(fit(MODELS[name](**inputs)))
    dataset.Yvar[1] = -1
    with pytest.raises(ValueError, match="negative variance"):
        MODELS[name](**MODELS[name].func.construct_inputs(dataset))


@pytest.mark.parametrize("whole_sites", [True, False])
@pytest.mark.parametrize("exact", [0, 6], ids=["noisy", "two exact sites"])
def test_leave_one_out_equals_a_model_without_those_rows(name, whole_sites, exact):
    X, Y = draw()
    Yvar = noise_sd(X) ** 2
    Yvar[:exact], Y[:exact] = 0, surface(X[:exact])
    model = with_parameters_of(fitted(name, known=True), name, X, Y, Yvar)
    held = model.leave_one_out(whole_sites)
    for i in (0, 17):
        kept = (held.X[i] != X).any(-1) if whole_sites else torch.arange(len(X)) != i
        rest = with_parameters_of(model, name, X[kept], Y[kept], Yvar[kept])
        mean, variance = moments(rest, held.X[[i]])
        close(held.mean[i], mean, 1e-4)
        close(held.variance[i], variance[0], 1e-4)


def test_thompson_sampling(name):
    model = fitted(name)
    rivals = NODES[surface(NODES)[:, 0].topk(4).indices]
    picks = MaxPosteriorSampling(model)(rivals, num_samples=4000)
    f = stats.multivariate_normal(*moments(model, rivals)).rvs(100_000, 0)
    expected = torch.bincount(torch.as_tensor(f.argmax(-1)), minlength=4) / len(f)
    close((picks[:, None] == rivals).all(-1).double().mean(0), expected, 0.03)


@either_noise
def test_saving_and_copying(name, known):
    model, (X, Y) = fitted(name, known), draw()
    model.posterior(PROBES)
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    loaded = MODELS[name](X, Y, noise_sd(X) ** 2 if known else None)
    loaded.posterior(PROBES)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        same_posterior(twin, model, 1e-9)
        close(twin.noise_variance(PROBES), model.noise_variance(PROBES))
        with torch.no_grad():
            for parameter in twin.parameters():
                parameter -= 0.3
        assert not torch.allclose(moments(twin, PROBES)[1], moments(model, PROBES)[1])
    same_posterior(model, fitted(name, known), 1e-9)
