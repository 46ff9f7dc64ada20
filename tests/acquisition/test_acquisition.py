import math
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from helpers import STATIONARY, close, fit, moments, noisy_rows, reference_model, tensor, uniform
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from botorch_ext import acquisition as acq
from botorch_ext.acquisition.gaussian import log_expected_improvement, log_knowledge_gradient
from botorch_ext.models import StochasticKrigingGP

NAMES = [
    "ApproximateKnowledgeGradient",
    "AugmentedExpectedImprovement",
    "CompleteExpectedImprovement",
    "ExpectedQuantileImprovement",
    "ModifiedExpectedImprovement",
    "PluginExpectedImprovement",
    "ReinterpolatedExpectedImprovement",
]
LOGS = [getattr(acq, f"Log{name}") for name in NAMES]
each_criterion = pytest.mark.parametrize("kind", [*LOGS, acq.KrigingQuantile])
CANDIDATES = uniform(6, 1, 2, seed=7)
BOUNDS = tensor([[0, 0], [1, 1]])


@pytest.fixture(scope="module")
def model():
    return fit(StochasticKrigingGP(*noisy_rows(sites=12)))


@pytest.fixture(scope="module")
def stock():
    X, Y = noisy_rows(sites=12)
    return fit(SingleTaskGP(X, Y, input_transform=Normalize(2)))


def expected_improvement(gain, sd):
    z = np.asarray(gain / sd)
    return np.asarray(sd) * (z * stats.norm.cdf(z) + stats.norm.pdf(z))


@pytest.mark.parametrize("z", [5, 0.01, 0, -1, -8, -40, -99.9, -100.1, -1e4])
def test_log_improvement_matches_quadrature(z):
    # E[(z - Z)⁺] = φ(z) ∫ t exp(z t - t²/2) dt, with t rescaled so that the integrand has width 1.
    k = max(1, -z)

    def moment(power):
        return integrate.quad(lambda u: u**power * np.exp(z * u / k - (u / k) ** 2 / 2), 0, 80)[0]

    point = tensor(z).requires_grad_()
    value = log_expected_improvement(point, tensor(1.0))
    value.backward()
    assert value.item() == pytest.approx(stats.norm.logpdf(z) + np.log(moment(1) / k**2), rel=1e-10)
    assert point.grad.item() == pytest.approx(k * moment(0) / moment(1), rel=1e-7)


@given(st.lists(st.tuples(st.integers(-4, 4), st.integers(-4, 4)), min_size=1, max_size=9))
def test_knowledge_gradient_matches_quadrature_with_ties_and_parallel_lines(lines):
    a, b = tensor(lines).T / 2
    z = torch.linspace(-10, 10, 40_001, dtype=torch.float64)
    lowest = (a + b * z[:, None]).amin(-1)
    expected = a.min() - torch.trapezoid(lowest * torch.exp(-z * z / 2), z) / math.sqrt(2 * math.pi)
    close(log_knowledge_gradient(a, b, tensor(1e-13)).exp(), expected, 1e-6)


@given(st.integers(2, 200), st.floats(0.01, 5), st.booleans(), st.integers(0, 99))
def test_knowledge_gradient_and_its_slopes_among_many_lines(m, spread, all_count, seed):
    a, b = (uniform(2, 3, m, seed=seed) - 0.5).unbind()
    a = (spread * (b.square() if all_count else a)).requires_grad_()
    z = torch.linspace(-9, 9, 3001, dtype=torch.float64)
    weights = torch.softmax(-z * z / 2, 0)
    lowest = (a[:, None] + b.requires_grad_()[:, None] * z[:, None]).amin(-1)
    expected, found = (
        a.amin(-1) - lowest @ weights,
        log_knowledge_gradient(a, b, tensor(1e-13)).exp(),
    )
    close(found, expected.detach(), 2e-6)
    slopes = (torch.autograd.grad(value.sum(), (a, b)) for value in (found, expected))
    for ours, theirs in zip(*slopes, strict=True):
        close(ours, theirs, 4e-3)  # the chance of one step of the grid


@pytest.mark.parametrize("which", ["model", "stock"])
def test_rounding_smooths_the_ridge_only_nearby_and_only_for_the_search(which, request):
    model = request.getfixturevalue(which)
    exact, rounded = (
        acq.ApproximateKnowledgeGradient(model),
        acq.LogApproximateKnowledgeGradient(model),
    )
    best = model.posterior(noisy_rows(sites=12)[0]).mean.max().item()
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 41).double()] * 2)
    top = grid[model.posterior(grid).mean.argmax()]
    line = (top + torch.linspace(0, 0.3, 4001).double()[:, None] * tensor([1, 0]))[:, None]
    lead = model.posterior(line).mean.flatten() - best
    assert lead[0] > 0 > lead[-1]
    close(rounded(line).exp(), exact(line), 1e-14)
    values = exact(line.requires_grad_()), rounded(line).exp()
    ratio = values[1] / values[0]
    assert 0.95 <= ratio.min() < 0.99
    close(ratio[lead.abs() > 0.02], torch.ones(()).expand(int((lead.abs() > 0.02).sum())))
    near = lead.abs().argmin() + torch.arange(-3, 4)
    jumps = [torch.autograd.grad(v.sum(), line)[0][near, 0, 0].diff().abs().max() for v in values]
    assert jumps[1] < 0.1 * jumps[0]
    close(acq.LogApproximateKnowledgeGradient(model, rounding=0)(line).exp(), values[0].detach())
    on_ridge = line[near[3], None].detach().requires_grad_()
    assert torch.autograd.gradcheck(rounded, on_ridge, atol=1e-4)
    assert torch.autograd.gradgradcheck(exact, line[:1].detach().requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("case", STATIONARY[5:8], ids=lambda case: case["id"])
def test_mei_and_ri_match_an_interpolating_model(case):
    noisy, X, candidates = reference_model(case), tensor(case["X"]), tensor(case["X_test"])[:8]
    sites, site = X.unique(dim=0, return_inverse=True)
    smoothed = moments(noisy, sites)[0]
    exact = {"X": sites, "y": smoothed, "noise_var": torch.zeros(len(sites))}
    mean, covariance = moments(reference_model({**case, **exact}), candidates)
    sd = covariance.diagonal().sqrt()
    found = acq.ReinterpolatedExpectedImprovement(noisy, maximize=False)(candidates[:, None])
    close(found, expected_improvement(smoothed.min() - mean, sd), 1e-7)

    y, weight = tensor(case["y"]), 1 / tensor(case["noise_var"])
    luckiest = (site.bincount(weight * y) / site.bincount(weight)).argmin()
    gain = smoothed[luckiest] - moments(noisy, candidates)[0]
    found = acq.ModifiedExpectedImprovement(noisy, maximize=False)(candidates[:, None])
    close(found, expected_improvement(gain, sd), 1e-7)


@pytest.mark.parametrize("which", ["model", "stock"])
def test_cei_matches_monte_carlo(which, request):
    model, X = request.getfixturevalue(which), noisy_rows(sites=12)[0]
    best = X[moments(model, X)[0].argmax()]
    candidates = (best + 0.3 * (CANDIDATES - 0.5)).clamp(0, 1)
    mean, covariance = moments(model, torch.cat([best[None], candidates[:, 0]]))
    draws = np.random.default_rng(0).multivariate_normal(mean.numpy(), covariance.numpy(), 400_000)
    gains = np.maximum(draws[:, 1:] - draws[:, :1], 0)
    found = acq.CompleteExpectedImprovement(model)(candidates).detach().numpy()
    assert gains.mean(0).max() > 0.01
    assert (np.abs(found - gains.mean(0)) <= 4 * stats.sem(gains) + 1e-6).all()


def test_akg_on_a_stock_model_matches_its_fantasies(stock):
    X = noisy_rows(sites=12)[0]
    x = X[moments(stock, X)[0].argmax(), None] + 0.05
    z, weights = np.linspace(-7, 7, 701), stats.norm.pdf(np.linspace(-7, 7, 701)) * 0.02
    outcome = stock.posterior(x, observation_noise=True)
    Y = (outcome.mean + outcome.variance.sqrt() * tensor(z)[:, None, None]).detach()
    later = (
        stock.condition_on_observations(x.expand(701, 1, 2), Y).posterior(torch.cat([X, x])).mean
    )
    now = stock.posterior(torch.cat([X, x])).mean.max()
    expected = later.amax((1, 2)) @ tensor(weights) - now
    assert expected > 1e-3
    close(acq.ApproximateKnowledgeGradient(stock)(x)[0], expected.detach(), 1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_log_twin_is_the_logarithm(model, name):
    plain, log = getattr(acq, name)(model), getattr(acq, f"Log{name}")(model)
    assert log._log
    assert not plain._log
    close(log(CANDIDATES).exp(), plain(CANDIDATES), 1e-14)


@pytest.mark.parametrize("kind", LOGS)
def test_log_twins_point_towards_the_best_from_forty_standard_deviations(kind):
    X = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
    model = StochasticKrigingGP(X, 100 * X, 0.5 + 0 * X, trend="linear")
    model.covar_module.outputscale = 1e-3
    x = tensor([[[0.9]]]).requires_grad_()
    assert model.posterior(x).mean / model.posterior(x).variance.sqrt() > 40
    criterion = kind(model, maximize=False)
    value = criterion(x)
    value.backward()
    assert -math.inf < value < -800
    slope = (criterion(x.detach() + 1e-6) - criterion(x.detach() - 1e-6)).item() / 2e-6
    assert abs(slope) > 100
    assert x.grad.item() == pytest.approx(slope, rel=1e-4)
    assert criterion(tensor([[0.1]])) > value


@each_criterion
@pytest.mark.parametrize("liar", [None, "worst"])
def test_gradients_with_pending_points_and_batches(model, kind, liar):
    criterion = kind(model, X_pending=uniform(1, 2, seed=3), constant_liar=liar)
    X = uniform(2, 2, 2, seed=8).requires_grad_()
    assert torch.autograd.gradcheck(criterion, (X,), atol=1e-5, rtol=1e-4)


@each_criterion
@pytest.mark.slow
def test_maximising_minus_f_equals_minimising_f(model, kind):
    X, Y = noisy_rows(sites=12)
    expected = kind(model, maximize=False)(CANDIDATES)
    close(kind(fit(StochasticKrigingGP(X, -Y)))(CANDIDATES), expected, 1e-6, 1e-6)
    flip = ScalarizedPosteriorTransform(tensor([-1.0]))
    close(kind(model, posterior_transform=flip)(CANDIDATES), expected)


@pytest.mark.parametrize("kind", LOGS)
def test_criteria_scale_with_the_units(model, kind):
    X, Y = noisy_rows(sites=12)
    scaled = kind(fit(StochasticKrigingGP(1e4 * X, 1e-9 * (Y + 50))))(1e4 * CANDIDATES)
    close(scaled - math.log(1e-9), kind(model)(CANDIDATES), 1e-5, 1e-5)


class Unchanged(ScalarizedPosteriorTransform):
    """A transform that the criteria do not recognise, so that they go through `posterior`."""


@each_criterion
def test_solver_shortcut_equals_the_posterior_route(model, kind):
    X, general = uniform(150, 2, 2), Unchanged(tensor([1.0]))
    close(kind(model, posterior_transform=general)(X), kind(model)(X), 1e-6, 1e-6)


@each_criterion
@pytest.mark.parametrize("liar", [None, 0.25])
def test_pending_points_act_as_observations(model, kind, liar):
    if liar is not None and kind._noise_free:
        model = StochasticKrigingGP(*noisy_rows(12, replications=1), torch.zeros(12, 1).double())
    pending = tensor([[0.3, 0.3], [0.35, 0.2]])
    believed = model.posterior(pending).mean if liar is None else liar + 0 * pending[:, :1]
    expected = kind(model.condition_on_observations(pending, believed))(CANDIDATES)
    close(kind(model, X_pending=pending, constant_liar=liar)(CANDIDATES), expected, 1e-6, 1e-6)


def test_a_batch_is_worth_the_sum_of_its_steps(model):
    kind, X = acq.AugmentedExpectedImprovement, tensor([[0.3, 0.3], [0.35, 0.2]])
    close(kind(model)(X), kind(model)(X[:1]) + kind(model, X_pending=X[:1])(X[1:]))


@each_criterion
@pytest.mark.parametrize(
    ("which", "sequential"), [("model", True), ("model", False), ("stock", True)]
)
@pytest.mark.filterwarnings("ignore:Optimization failed")
def test_optimize_acqf_beats_random_batches(kind, which, sequential, request):
    criterion = kind(request.getfixturevalue(which))
    torch.manual_seed(0)
    X, _ = optimize_acqf(
        criterion,
        BOUNDS,
        q=2,
        num_restarts=3,
        raw_samples=64,
        sequential=sequential,
        options={"maxiter": 25},
        retry_on_optimization_warning=False,
    )
    assert criterion(X) > criterion(uniform(50, 2, 2)).quantile(0.9)


def test_noise_variance_as_a_number_or_a_function(model):
    kind = partial(acq.LogAugmentedExpectedImprovement, model)
    close(kind(noise_variance=model.noise_variance)(CANDIDATES), kind()(CANDIDATES))
    constant = kind(noise_variance=lambda X: 0.3 + 0 * X[..., 0])(CANDIDATES)
    close(kind(noise_variance=0.3)(CANDIDATES), constant)
    assert (kind(noise_variance=3.0)(CANDIDATES) < constant).all()


def test_a_large_plugin_keeps_its_digits():
    X, Y = noisy_rows()
    value = acq.PluginExpectedImprovement(StochasticKrigingGP(X, Y + 1e6), plugin=1e6 + 0.01)
    close(
        value(CANDIDATES),
        acq.PluginExpectedImprovement(StochasticKrigingGP(X, Y), 0.01)(CANDIDATES),
        1e-8,
    )


@pytest.mark.parametrize("kind", [StochasticKrigingGP, SingleTaskGP])
def test_a_criterion_follows_a_refit(kind):
    model = kind(*noisy_rows())
    criterion = acq.LogApproximateKnowledgeGradient(model)
    close(criterion(CANDIDATES), type(criterion)(model)(CANDIDATES).detach())
    fit(model)
    close(criterion(CANDIDATES), type(criterion)(model)(CANDIDATES).detach())


@each_criterion
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_constant_outputs_and_repeated_candidates_stay_finite(kind, dtype):
    X = noisy_rows()[0].to(dtype)
    candidates = X[:6].reshape(3, 2, 2).clone().requires_grad_()
    value = kind(fit(StochasticKrigingGP(X, 0 * X[:, :1] + 2)))(candidates)
    assert value.dtype == dtype
    assert value.isfinite().all()
    assert torch.autograd.grad(value.sum(), candidates)[0].isfinite().all()


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (acq.ExpectedQuantileImprovement, {"beta": 0.2}, r"`beta`.*\[0.5, 1\)"),
        (acq.KrigingQuantile, {"beta": 1.0}, "`beta`"),
        (acq.AugmentedExpectedImprovement, {"noise_variance": -1.0}, "`noise_variance`"),
        (acq.AugmentedExpectedImprovement, {"noise_variance": lambda X: X}, "one variance a point"),
        (acq.PluginExpectedImprovement, {"plugin": "best"}, "`plugin`.*'quantile'"),
        (acq.PluginExpectedImprovement, {"beta": 0.9}, "`beta` applies only"),
        (acq.ModifiedExpectedImprovement, {"X_baseline": uniform(2, 2)}, "Leave `X_baseline` out"),
        (acq.CompleteExpectedImprovement, {"X_pending": uniform(2, 3)}, "`X_pending`.*n x 2"),
        (acq.CompleteExpectedImprovement, {"constant_liar": "min"}, "`constant_liar`.*'best'"),
    ],
)
def test_bad_arguments(model, kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(model, **arguments)(CANDIDATES)
