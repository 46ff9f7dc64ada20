"""Stochastic Kriging and its criteria against DiceKriging and DiceOptim."""

from statistics import NormalDist

import pytest
import torch
from helpers import STATIONARY, close, fit, moments, reference_model, tensor

from botorch_ext import acquisition as acq
from botorch_ext.linalg.kriging import KrigingSystem

each_case = pytest.mark.parametrize("case", STATIONARY, ids=lambda case: case["id"])


@each_case
def test_means_and_covariances(case):
    mean, covariance = moments(reference_model(case), tensor(case["X_test"]))
    close(mean, case["mean"], 1e-6)
    close(covariance, case["cov"], 1e-6)
    one_by_one = reference_model(case).posterior(tensor(case["X_test"])[:, None])
    close(one_by_one.variance.flatten(), case["var"], 1e-6)


@each_case
def test_leave_one_out(case):
    held_out = reference_model(case).leave_one_out()
    close(held_out.mean[:, 0], case["loo_mean"], 1e-6)
    close(held_out.variance[:, 0], case["loo_var"], 1e-6)
    close(held_out.noise[:, 0], case["noise_var"])


@each_case
def test_likelihood_and_trend(case):
    X = tensor(case["X"])
    K = reference_model(case).covar_module(X).to_dense().detach()
    F = torch.cat([X[:, :1] ** 0, X], -1)[:, : len(case["trend_coef"])]
    system = KrigingSystem(K, tensor(case["noise_var"]), F, tensor(case["y"]))
    close(-system.negative_log_likelihood(restricted=False), case["loglik"], 1e-6)
    close(system.beta, case["trend_coef"], 1e-6)


def criterion(name, spec, model):
    noise, beta = spec.get("new_noise_var"), spec.get("beta")
    kind, own = {
        "ei_min_y": (acq.PluginExpectedImprovement, {"plugin": "observed"}),
        "ei_min_mean": (acq.PluginExpectedImprovement, {"plugin": "mean"}),
        "aei_q75": (acq.AugmentedExpectedImprovement, {"alpha": NormalDist().inv_cdf(0.75)}),
        "aei_alpha1": (acq.AugmentedExpectedImprovement, {}),
        "eqi_50": (acq.ExpectedQuantileImprovement, {"beta": beta}),
        "eqi_90": (acq.ExpectedQuantileImprovement, {"beta": beta}),
        "akg": (acq.ApproximateKnowledgeGradient, {}),
        "quantile": (acq.KrigingQuantile, {"beta": beta}),
    }[name]
    return kind(
        model, maximize=False, **own, **({} if noise is None else {"noise_variance": noise})
    )


@each_case
def test_criteria_and_their_gradients(case):
    model = reference_model(case)
    for name, spec in case["criteria"].items():
        X = tensor(case["X_test"])[:, None].requires_grad_()
        value = criterion(name, spec, model)(X) * (-1 if name == "quantile" else 1)
        (gradient,) = torch.autograd.grad(value.sum(), X)
        assert gradient.isfinite().all()
        for found, expected in ((value, spec["value"]), (gradient[:, 0], spec["grad"])):
            given = [i for i, e in enumerate(expected) if e is not None and "None" not in str(e)]
            assert len(given) >= 8
            close(found[given], [expected[i] for i in given], 1e-6)


@pytest.mark.parametrize("case", [c for c in STATIONARY if c["ml"]], ids=lambda case: case["id"])
def test_maximum_likelihood_fit(case):
    kernel = fit(reference_model(case, estimation="ml")).covar_module
    lengthscales = [part.lengthscale.item() for part in kernel.base_kernel.kernels]
    assert lengthscales == pytest.approx(case["ml"]["lengthscales"], rel=1e-3)
    assert kernel.outputscale.item() == pytest.approx(case["ml"]["variance"], rel=1e-3)
