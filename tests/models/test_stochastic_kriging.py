import copy
import pickle

import pytest
import torch
from botorch.exceptions import OptimizationWarning, UnsupportedError
from botorch.models.transforms import Log, Warp
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import close, fit, moments, noisy_rows, tensor, uniform
from hypothesis import given
from hypothesis import strategies as st

from botorch_ext.linalg.kriging import negative_log_likelihood
from botorch_ext.linalg.matern import matern52
from botorch_ext.models import StochasticKrigingGP
from botorch_ext.models.core.kriging import MAX_SITES

TEST_X = uniform(7, 2)


@pytest.fixture(scope="module")
def fitted():
    return fit(StochasticKrigingGP(*noisy_rows()))


def same_posterior(a, b, atol=1e-8):
    for found, expected in zip(moments(a, TEST_X), moments(b, TEST_X), strict=True):
        close(found, expected, atol)


def test_default_kernel_is_gpytorchs_matern():
    kernel = StochasticKrigingGP(*noisy_rows()).covar_module
    stock = ScaleKernel(MaternKernel(2.5, ard_num_dims=2)).double()
    stock.base_kernel.lengthscale = kernel.base_kernel.lengthscale = tensor([0.2, 0.7])
    stock.outputscale = kernel.outputscale = tensor(1.7)
    close(
        kernel(TEST_X, uniform(4, 2)).to_dense(), stock(TEST_X, uniform(4, 2)).to_dense().detach()
    )


def test_matern_gradient_matches_finite_differences():
    a, b = uniform(2, 4, 3).requires_grad_(), uniform(2, 5, 3, seed=2).requires_grad_()
    assert torch.autograd.gradcheck(matern52, (a, b))
    assert torch.autograd.gradcheck(lambda x: matern52(x, x), (a,))


@pytest.mark.parametrize("restricted", [True, False])
def test_likelihood_gradient_matches_finite_differences(restricted):
    def loss(X, noise, F, y):
        return negative_log_likelihood(matern52(X, X), noise, F, y, restricted)

    inputs = [3 * uniform(7, 2), uniform(7, seed=2), uniform(7, 2, seed=3), uniform(7, seed=4)]
    assert torch.autograd.gradcheck(loss, [t.requires_grad_() for t in inputs])


def test_reml_is_the_likelihood_of_the_contrasts():
    X, noise, y = 3 * uniform(9, 2), uniform(9, seed=2), uniform(9, seed=4)
    F, K = torch.cat([X[:, :1] ** 0, X], -1), matern52(X, X)
    contrasts = torch.linalg.svd(F).U[:, 3:].mT
    law = torch.distributions.MultivariateNormal(
        torch.zeros(6).double(), contrasts @ (K + noise.diag()) @ contrasts.mT
    )
    close(negative_log_likelihood(K, noise, F, y), -law.log_prob(contrasts @ y), 1e-8)


@pytest.mark.parametrize("trend", ["constant", "linear", "quadratic"])
def test_pooled_model_equals_dense_kriging_on_the_raw_rows(trend):
    X, Y = noisy_rows(sites=14, replications=[1, 20, 2, 3, 1, 5, 8] * 2)
    model = fit(
        StochasticKrigingGP(X, Y, trend=trend, input_transform=None, outcome_transform=None)
    )
    assert model.train_inputs[0].shape == (14, 2)

    def basis(Z):
        a, b = Z.unbind(-1)
        terms = {"constant": 1, "linear": 3, "quadratic": 6}[trend]
        return torch.stack([a**0, a, b, a * a, a * b, b * b], -1)[:, :terms]

    def kernel(a, b):
        return model.covar_module(a, b).to_dense().detach()

    F = basis(X)
    K = kernel(X, X) + model.noise_variance(X)[:, 0].diag()
    system = torch.cat([torch.cat([K, F], 1), torch.cat([F.mT, 0 * F.mT @ F], 1)])
    right = torch.cat([kernel(X, TEST_X), basis(TEST_X).mT])
    weights = torch.linalg.solve(system, right)
    mean, covariance = moments(model, TEST_X)
    close(mean, weights[: len(X)].mT @ Y[:, 0], 1e-7)
    close(covariance, kernel(TEST_X, TEST_X) - weights.mT @ right, 1e-7)


def test_raw_rows_and_summary_give_the_same_model():
    counts = [1, 20, 2, 3, 1, 5, 8] * 3
    X, Y = noisy_rows(sites=21, replications=counts)
    groups = Y[:, 0].split(counts)
    variance = [g.var() if len(g) > 1 else torch.nan for g in groups]
    sites = X[torch.tensor(counts).cumsum(0) - 1]
    summary = StochasticKrigingGP.from_summary(sites, [g.mean() for g in groups], variance, counts)
    order = uniform(len(X)).argsort()
    raw = fit(StochasticKrigingGP(X[order], Y[order]))
    same_posterior(raw, fit(summary), 1e-6)
    close(raw.noise_variance(TEST_X), summary.noise_variance(TEST_X), 1e-6)


@pytest.mark.parametrize(("sites", "replications"), [(60, 10), (400, 2), (100, [1, 20] * 50)])
def test_a_known_noise_curve_is_recovered_in_the_users_units(sites, replications):
    X, Y = noisy_rows(sites, d=1, replications=replications)
    model = fit(StochasticKrigingGP(50 * X + 7, 1000 * Y - 3))
    grid = torch.linspace(0.1, 0.9, 9).double()[:, None]
    ratio = model.noise_variance(50 * grid + 7) / (1000 * (0.1 + 0.3 * grid)) ** 2
    # The truth varies by a factor of 8 over this range.
    assert ratio.log().abs().mean() < 0.25
    assert ratio.log().abs().max() < 0.5


def test_without_replications_the_noise_is_one_learnt_constant():
    X = uniform(300, 1)
    noise = torch.randn(300, 1, generator=torch.Generator().manual_seed(0)).double()
    found = fit(StochasticKrigingGP(X, 100 * torch.sin(5 * X) + 20 * noise)).noise_variance(X)
    assert (found == found[0]).all()
    assert found[0].item() == pytest.approx(400, rel=0.25)


def test_skewed_noise_is_not_underestimated():
    X = uniform(80, 1).repeat(5, 1)
    draws = -uniform(400, 1, seed=5).log()  # exponential, variance 1
    found = fit(StochasticKrigingGP(X, X + draws)).noise_variance(X)
    assert found.mean().item() == pytest.approx(draws.var().item(), rel=0.15)


def test_given_noise_is_returned_at_sites_and_bounded_between():
    X, Y = noisy_rows(replications=1)
    Yvar = 5 + 100 * X[:, :1]
    model = StochasticKrigingGP(X, 30 * Y, Yvar)
    close(model.noise_variance(X), Yvar, 1e-8)
    between = model.noise_variance(TEST_X)
    assert ((between >= Yvar.min()) & (between <= Yvar.max())).all()


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-9, 1e-9), (1e6, 1e8), (3.0, -1.0)])
def test_results_do_not_depend_on_units(fitted, x_unit, y_unit):
    X, Y = noisy_rows()
    scaled = fit(StochasticKrigingGP(x_unit * (X + 100), y_unit * (Y + 1000)))
    posterior, expected = scaled.posterior(x_unit * (TEST_X + 100)), fitted.posterior(TEST_X)
    close(posterior.mean / y_unit - 1000, expected.mean, 1e-6)
    close(posterior.variance / y_unit**2, expected.variance, 1e-6)
    noise = scaled.noise_variance(x_unit * (TEST_X + 100))
    close(noise / y_unit**2, fitted.noise_variance(TEST_X), 1e-6)


@pytest.mark.parametrize("whole_sites", [False, True])
def test_leave_one_out_equals_predicting_without_the_rows(whole_sites):
    X, Y = noisy_rows(sites=8, replications=[1, 3] * 4)
    Y = 40 * Y + 5
    model = fit(StochasticKrigingGP(X, Y, trend="linear"))
    held_out = model.leave_one_out(whole_sites)
    for i, x in enumerate(held_out.X):
        keep = (x != X).any(-1) if whole_sites else torch.arange(len(X)) != i
        rest = StochasticKrigingGP(X[keep], Y[keep], trend="linear")
        rest.load_state_dict(model.state_dict())
        close(held_out.mean[i], rest.posterior(x[None]).mean[0], 1e-6)
        close(held_out.variance[i], rest.posterior(x[None]).variance[0], 1e-6)
        close(held_out.observed[i], Y[~keep].mean(0))
        close(held_out.noise[i], model.noise_variance(x[None])[0] / (~keep).sum())


@given(st.integers(1, 12), st.integers(1, 3), st.integers(1, 4), st.integers(0, 99))
def test_posterior_covariance_is_positive_and_shrinks_with_data(sites, d, replications, seed):
    model, X = StochasticKrigingGP(*noisy_rows(sites, d, replications, seed)), uniform(5, d)
    before = moments(model, X)[1]
    after = moments(model.condition_on_observations(X[:1], tensor([[0.3]])), X)[1]
    for matrix in (after, before - after):
        assert torch.linalg.eigvalsh(matrix).min() > -1e-9 * before.max()


def test_many_points_are_predicted_without_their_joint_covariance(fitted):
    X = uniform(60_000, 2)  # the joint covariance would take 29 GB
    posterior = fitted.posterior(X, observation_noise=True)
    close(posterior.variance[:9], fitted.posterior(X[:9]).variance + fitted.noise_variance(X[:9]))
    close(moments(fitted, X[:600])[1][:9, :9], moments(fitted, X[:9])[1])


def test_fantasies_equal_plain_conditioning(fitted):
    X, Y = uniform(3, 2, 2, seed=3), uniform(4, 3, 2, 1, seed=4)
    fantasy = fitted.condition_on_observations(X, Y)
    assert fantasy.batch_shape == (4, 3)
    one = fitted.condition_on_observations(X[1], Y[2, 1])
    for found, expected in zip(moments(fantasy, TEST_X), moments(one, TEST_X), strict=True):
        close(found[2, 1], expected)


def test_cached_factor_follows_parameters_and_data(fitted):
    model = copy.deepcopy(fitted)
    before = moments(model, TEST_X)[0]
    model.covar_module.base_kernel.lengthscale = tensor([0.05, 0.05])
    assert (moments(model, TEST_X)[0] - before).abs().max() > 0.05
    model.load_state_dict(fitted.state_dict())
    close(moments(model, TEST_X)[0], before)
    model.set_train_data(targets=model.train_targets + 1)
    close(moments(model, TEST_X)[0], before + model.outcome_transform.stdvs.item())
    same_posterior(pickle.loads(pickle.dumps(fitted)), fitted)


def test_botorchs_optimizer_reaches_the_same_fit(fitted):
    same_posterior(
        fit(StochasticKrigingGP(*noisy_rows()), optimizer=fit_gpytorch_mll_scipy), fitted, 1e-3
    )


@pytest.mark.parametrize("estimation", ["reml", "ml"])
@pytest.mark.parametrize("noise", ["given", "replicated", "constant"])
def test_closed_form_fit_ends_where_autograd_sees_no_slope(estimation, noise):
    X, Y = noisy_rows(sites=30, replications=3 if noise == "replicated" else 1)
    Yvar = 0.02 + 0.1 * X[:, :1] if noise == "given" else None
    model = StochasticKrigingGP(X, Y, Yvar, trend="linear", estimation=estimation)
    fit(model, optimizer_kwargs={"options": {"gtol": 1e-7, "ftol": 1e-15}})
    model.compute_custom_loss(ExactMarginalLogLikelihood(model.likelihood, model)).backward()
    slopes = [p.grad.abs().max() for p in model.parameters() if p.requires_grad]
    assert len(slopes) == (2 if noise == "given" else 3)
    assert max(slopes) < 1e-6


def test_a_frozen_parameter_stays_put():
    model = StochasticKrigingGP(*noisy_rows())
    model.covar_module.outputscale = 0.5
    model.covar_module.raw_outputscale.requires_grad_(False)
    assert fit(model).covar_module.outputscale.item() == pytest.approx(0.5)


def test_a_learnt_warp_is_fitted():
    X = uniform(40, 1)
    warp = Warp(d=1, indices=[0], bounds=tensor([[0.0], [1.0]]))
    model = fit(StochasticKrigingGP(X, torch.sin(12 * X**4), 1e-4 + 0 * X, input_transform=warp))
    assert warp.concentration1.item() > 2
    close(model.posterior(TEST_X[:, :1]).mean, torch.sin(12 * TEST_X[:, :1] ** 4), 0.05)


def test_a_log_transform_applies_to_rows_before_they_are_pooled():
    X, Y = noisy_rows()
    logged = fit(StochasticKrigingGP(X, Y.exp(), outcome_transform=Log()))
    plain = fit(StochasticKrigingGP(X, Y, outcome_transform=None)).posterior(TEST_X)
    close(logged.posterior(TEST_X).mean, (plain.mean + plain.variance / 2).exp(), 1e-5)
    with pytest.raises(UnsupportedError, match="Transform `train_Y` yourself"):
        logged.noise_variance(TEST_X)


@pytest.mark.parametrize("value", [0.0, 0.1, -3e7])
@pytest.mark.parametrize("replications", [1, 3])
def test_constant_outputs(value, replications):
    X, Y = noisy_rows(replications=replications)
    posterior = fit(StochasticKrigingGP(X, 0 * Y + value)).posterior(TEST_X)
    close(posterior.mean, torch.full((7, 1), value, dtype=torch.float64), 1e-6)
    assert posterior.variance.max() < 1e-6 * max(1, value**2)


def test_zero_sample_variances_do_not_make_a_site_certain():
    X = torch.linspace(0, 1, 40).double()[:, None].repeat(6, 1)
    chance = 0.05 + 0.6 * X
    model = fit(StochasticKrigingGP(X, (uniform(240, 1) < chance).double()))
    posterior = model.posterior(X[:40])
    assert model.noise_variance(X).min() > 0.01
    assert ((posterior.mean - chance[:40]).abs() < 4 * posterior.variance.sqrt()).all()


@pytest.mark.parametrize("noise", [None, 0.0])
def test_points_a_hair_apart(noise):
    X = uniform(25, 2)
    X = torch.cat([X, X[:5] + 1e-12])
    Y = torch.sin(3 * X).sum(-1, keepdim=True)
    model = fit(StochasticKrigingGP(X, Y, None if noise is None else 0 * Y))
    close(model.posterior(X).mean, Y, 1e-3)


def test_an_input_that_never_varies(fitted):
    X, Y = noisy_rows()

    def padded(Z):
        return torch.cat([Z, 0 * Z[:, :1] + 5], -1)

    model = fit(StochasticKrigingGP(padded(X), Y))
    close(model.posterior(padded(TEST_X)).mean, fitted.posterior(TEST_X).mean, 0.02)
    assert (
        fit(StochasticKrigingGP(padded(X), Y, trend="linear")).posterior(padded(X)).mean.std() > 0
    )


def test_float32_data(fitted):
    X, Y = noisy_rows()
    posterior = fit(StochasticKrigingGP(X.float(), Y.float())).posterior(TEST_X.float())
    assert posterior.mean.dtype == posterior.variance.dtype == torch.float32
    close(posterior.mean, fitted.posterior(TEST_X).mean, 1e-3)
    close(posterior.variance, fitted.posterior(TEST_X).variance, 1e-4)


class FlakyKernel(RBFKernel):
    broken = False

    def forward(self, x1, x2, **params):
        return super().forward(x1, x2, **params) * (torch.nan if FlakyKernel.broken else 1)


def test_a_failed_refit_keeps_the_last_good_fit_and_warns(monkeypatch):
    model = fit(StochasticKrigingGP(*noisy_rows(), covar_module=ScaleKernel(FlakyKernel())))
    model = model.condition_on_observations(*noisy_rows(seed=1))
    before = copy.deepcopy(model)
    with monkeypatch.context() as patch:
        patch.setattr(FlakyKernel, "broken", True)
        with pytest.warns(OptimizationWarning, match="keeps its earlier parameters"):
            fit(model)
    same_posterior(model, before, 0)


X5, Y5 = noisy_rows(sites=5, replications=1)


def spoilt(values, bad):
    return torch.cat([values[:3], 0 * values[3:4] + bad, values[4:]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"train_X": spoilt(X5, torch.nan)}, "`train_X` holds NaN.*row 3. Drop"),
        ({"train_Y": spoilt(Y5, torch.inf)}, "`train_Y` holds NaN or infinity.*Drop"),
        ({"train_Yvar": spoilt(Y5**2, -1)}, "`train_Yvar` holds a negative variance.*Give"),
        ({"train_Yvar": spoilt(Y5**2, torch.inf)}, "`train_Yvar` holds NaN or infinity"),
        ({"train_X": X5[:, 0]}, "`train_X` must be n x d.*unsqueeze"),
        ({"train_Y": Y5[:, 0]}, "`train_Y` must be 5 x 1.*unsqueeze"),
        ({"train_Y": X5[:4]}, "`train_Y` must be 5 x 1, a row for each row"),
        ({"train_Y": Y5.numpy()}, "`train_Y` must be a tensor.*as_tensor"),
        ({"trend": "cubic"}, "`trend`.*'quadratic'"),
        ({"trend": "quadratic"}, "cannot determine a trend of 6 terms. Add sites"),
        ({"estimation": "map"}, "`estimation`.*'reml'"),
        (
            {"train_X": uniform(MAX_SITES + 1, 1), "train_Y": uniform(MAX_SITES + 1, 1)},
            "`train_X` has 8,001 distinct sites.*limited to 8,000. Use",
        ),
    ],
)
def test_bad_data_names_the_argument_and_the_cure(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        StochasticKrigingGP(**{"train_X": X5, "train_Y": Y5, **arguments})


@pytest.mark.parametrize(
    ("variance", "count", "message"),
    [(-1.0, 3, "`variance`.*negative"), (torch.nan, 3, "`variance`.*NaN"), (1.0, 0, "`count`")],
)
def test_bad_summaries(variance, count, message):
    with pytest.raises(ValueError, match=message):
        StochasticKrigingGP.from_summary(X5, Y5, variance, count)
