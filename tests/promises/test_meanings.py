"""The units, shapes and signs of what public attributes hold, as version 0.2.0 set them."""

from functools import cache

import numpy as np
import pytest
import samples
import torch
from botorch.models.transforms import Normalize
from conformance import (
    BOUNDS,
    CRITERIA,
    MODELS,
    NODES,
    PROBES,
    SITES,
    draw,
    each_model,
    fitted,
    noise_sd,
    surface,
)
from helpers import close, fit, tensor

from botorch_ext import Estimate, Observations, Space, acquisition, maximize, minimize
from botorch_ext.models import StochasticKrigingGP

X, Y = draw()
MEANS = Y.view(-1, 3).mean(-1)
directions = pytest.mark.parametrize("sign", [1, -1], ids=["maximum", "minimum"])


@each_model
def test_a_default_model_shows_raw_sites_and_standardised_means(name):
    model = fitted(name)
    for mode in (model.train, model.eval):
        mode()
        assert isinstance(model.train_inputs, tuple)
        close(model.train_inputs[0], SITES)
        close(model.train_targets, (MEANS - MEANS.mean()) / MEANS.std())
        close(model.transform_inputs(PROBES), PROBES)
    close(model.outcome_transform.means, [[MEANS.mean()]])
    close(model.outcome_transform.stdvs, [[MEANS.std()]])
    close(model.outcome_transform.untransform(model.train_targets[:, None])[0], MEANS[:, None])
    standardised = model(PROBES).mean
    close(MEANS.mean() + MEANS.std() * standardised, model.posterior(PROBES).mean[:, 0].detach())


@pytest.mark.parametrize("name", ["stochastic", "intrinsic", "additive"])
def test_the_default_input_transform_is_the_identity_and_a_given_one_is_botorchs(name):
    model, unit = fitted(name), (PROBES - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])
    close(model.input_transform(PROBES), PROBES)
    close(model.input_transform.untransform(PROBES), PROBES)
    close(model.input_transform.bounds, BOUNDS)
    close(model.inputs(PROBES), unit)
    given = MODELS[name](X, Y, input_transform=Normalize(2, bounds=BOUNDS))
    close(given.input_transform(PROBES), unit)
    close(given.train().train_inputs[0], SITES)
    close(given.eval().train_inputs[0], (SITES - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0]))


def test_length_scales_are_shares_of_the_sites_range_and_variances_are_standardised():
    model, scaled = fitted("stochastic"), fit(StochasticKrigingGP(1000 * X, Y / 1000))
    assert model.covar_module.base_kernel.lengthscale.shape == (1, 2)
    for read in (
        lambda own: own.covar_module.base_kernel.lengthscale,
        lambda own: own.covar_module.outputscale,
        lambda own: own.likelihood.noise,
    ):
        close(read(scaled), read(model).detach(), rtol=0.02)
    level = model.likelihood.noise * MEANS.var()
    assert level.shape == (1,)
    assert 0.5 < level / model.noise_variance(SITES).log().mean().exp() < 2


@each_model
def test_predictions_and_noise_are_in_the_users_units_and_of_one_replication(name):
    model, points = fitted(name), SITES[:6].view(3, 2, 2)
    latent, noisy = (model.posterior(points, observation_noise=flag) for flag in (False, True))
    noise = model.noise_variance(points).detach()
    assert latent.mean.shape == latent.variance.shape == noise.shape == (3, 2, 1)
    close(latent.mean, surface(points), atol=30)
    close(noisy.variance - latent.variance, noise, atol=1e-6)
    assert 0.6 < (model.noise_variance(SITES) / noise_sd(SITES) ** 2).log().mean().exp() < 1.6
    close(fitted(name, known=True).noise_variance(SITES), noise_sd(SITES) ** 2, rtol=0.2)


@each_model
def test_several_outputs_lead_in_the_training_data_and_trail_in_predictions(name):
    model = MODELS[name](X, torch.cat([Y, -2 * Y], -1)).eval()
    assert (model.num_outputs, model.batch_shape) == (2, ())
    close(model.train_inputs[0], SITES.expand(2, -1, -1))
    close(model.train_targets, tensor([[1], [-1]]) * (MEANS - MEANS.mean()) / MEANS.std())
    mean, noise = model.posterior(PROBES).mean.detach(), model.noise_variance(PROBES).detach()
    close(mean, mean[:, :1] * tensor([1, -2]), atol=1e-6)
    close(noise, noise[:, :1] * tensor([1, 4]), atol=1e-6)


@cache
def additive(factor):
    """A model of `factor * Y` with the same parameters, whatever the factor."""
    model = MODELS["additive"](X, factor * Y)
    with torch.no_grad():
        for ours, theirs in zip(model.parameters(), fitted("additive").parameters(), strict=True):
            ours.copy_(theirs)
    return model.eval()


@pytest.mark.parametrize("kind", CRITERIA)
def test_a_criterion_is_in_the_outputs_units_maximises_by_default_and_is_higher_where_better(kind):
    def values(factor, **options):
        with torch.no_grad():
            found = kind(additive(factor), **options)(NODES[:, None])
        return found.exp() if kind.__name__.startswith(("Log", "Region")) else found

    own = values(1)
    assert own.shape == (len(NODES),)
    assert surface(NODES[own.argmax()]) > 450
    assert (own >= 0).all()
    close(values(10), 10 * own, atol=1e-5, rtol=1e-3)
    if "Global" not in kind.__name__:  # whose inducing points follow the outputs' contours
        assert surface(NODES[values(-1, maximize=False).argmax()]) > 450


def test_a_quantile_is_optimistic_and_has_its_sign_turned_for_a_minimum():
    model = fitted("stochastic")
    posterior = model.posterior(PROBES)
    mean, margin = posterior.mean[:, 0].detach(), 1.2815516 * posterior.variance[:, 0].sqrt()
    for flag, expected in ((True, mean + margin), (False, margin - mean)):
        value = acquisition.KrigingQuantile(model, maximize=flag)(PROBES[:, None])
        close(value, expected.detach(), atol=1e-5)


def test_observations_hold_one_row_a_site_and_the_variance_of_one_replication():
    data = Observations(Space(samples.NAMED))
    x = {"rate": 10.0, "servers": 4, "rule": None}
    data.add(x, [{"cost": v, "wait": Estimate(-v, 0.5)} for v in (1, 2, 6)], 2, streams=[0, 1, -1])
    assert data.X.tolist() == [[10, 4, 1]]  # no logarithm, and a category's index
    assert (len(data), data.replications, data.outputs) == (1, 5, ("cost", "wait"))
    columns = (data.count, data.failures, data.mean, data.variance, data.of("wait").mean)
    close(np.stack(columns), [[3], [2], [3], [7], [-3]])
    assert (data.values(x).tolist(), data.streams(x).tolist()) == ([1, 2, 6], [0, 1, -1])
    assert data.of("wait").standard_errors(x).tolist() == [0.5] * 3
    assert data.of("wait").stated.tolist() == [0.25]


def hill(x):
    return 500 - ((np.asarray(x) - [130, -20]) ** 2).sum(-1) / 10


@directions
@pytest.mark.parametrize("method", ["auto", "tsso"])
def test_a_result_is_in_the_users_units_and_direction(method, sign):
    search, start = maximize if sign > 0 else minimize, [110, -40]
    options = {"design_size": 10, "replications": 15} if method == "tsso" else None
    result = search(
        lambda x, rng: sign * hill(x) + rng.normal(0, 2),
        [(100, 150), (-50, 0)],
        300,
        method,
        options=options,
        x0=start,
    )
    assert isinstance(result.x, np.ndarray)
    assert result.x.shape == (2,)
    assert hill(result.x) > 495
    assert (result.maximize, result.replications, result.stop_reason) == (sign > 0, 300, "budget")
    assert result.mean == pytest.approx(sign * hill(result.x), abs=4)
    assert result.interval[0] < result.mean < result.interval[1] < result.interval[0] + 10
    gain, (low, high) = result.improvement
    assert low < gain < high
    assert gain == pytest.approx(hill(result.x) - hill(start), abs=10)
    assert result.gap >= 0
    assert 0 < result.rarity <= 1
    assert (result.feasibility, result.confidence, result.outputs) == (1, 0.95, {})

    data = result.observations
    close(data.mean, sign * hill(data.X), atol=10)
    predicted = result.model.posterior(tensor(data.X)).mean
    close(predicted, sign * hill(data.X)[:, None], atol=10)
    assert 1 < result.model.noise_variance(tensor(result.x[None])) < 16
    close(result.model.input_transform(tensor([[100, 0], [125, -50]])), [[0, 1], [0.5, 0]])
    assert 0 <= result.model.train_inputs[0].min() < result.model.train_inputs[0].max() <= 1

    spent = [step.replications for step in result.history]
    assert spent == sorted(set(spent))
    replications, x, mean, interval = result.history[-1]
    assert (replications, mean, interval) == (300, result.mean, result.interval)
    assert x.tolist() == result.x.tolist()
    for step in result.history:
        assert step.mean == pytest.approx(sign * hill(step.x), abs=20)


@directions
def test_named_outputs_keep_their_own_signs_and_a_named_point_is_a_dict(sign):
    def simulate(x, rng):
        gain = 100 + x["rate"] - 3 * (x["rule"] is None)
        return {"gain": rng.normal(sign * gain, 0.1), "slack": rng.normal(-x["rate"], 0.1)}

    search, limits = maximize if sign > 0 else minimize, {"slack": (-10, None)}
    result = search(simulate, samples.NAMED, 300, objective="gain", subject_to=limits)
    assert [*map(type, result.x.values())] == [float, int, str]
    assert 5 < result.x["rate"] < 10
    assert result.outputs["gain"] == (result.mean, result.interval)
    assert result.mean == pytest.approx(sign * (100 + result.x["rate"]), abs=0.5)
    mean, (low, high) = result.outputs["slack"]
    assert low < mean < high
    assert mean == pytest.approx(-result.x["rate"], abs=0.5)
    assert 0.95 <= result.feasibility <= 1
    assert (result.objective, result.subject_to) == ("gain", limits)
