"""The integrated Brownian kernel and intrinsic Kriging."""

import copy
import math

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Warp
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import CASES, close, fit, moments, noisy_rows, tensor, uniform
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

from botorch_ext.models.intrinsic import IntrinsicKrigingGP
from botorch_ext.models.kernels.brownian import IntegratedBrownianKernel, SiteCovariance

RAW = {"input_transform": None, "outcome_transform": None}


def kernel(order, theta0=0.5, theta1=2.0, **options):
    made = IntegratedBrownianKernel(order, **options).double()
    made.theta0, made.theta1 = theta0, theta1
    return made


def quadrature(x, y, k):
    if x * y <= 0:
        return 0.0
    x, y = abs(x), abs(y)
    area = integrate.quad(lambda u: (x - u) ** k * (y - u) ** k, 0, min(x, y))[0]
    return area / math.factorial(k) ** 2


def loss(model):
    return model.compute_custom_loss(ExactMarginalLogLikelihood(model.likelihood, model))


@pytest.mark.parametrize("k", range(4))
def test_kernel_equals_quadrature(k):
    x = [-1.3, -0.2, 0.0, 0.15, 0.6, 1.0, 2.4]
    expected = [[0.5 + 2 * quadrature(a, b, k) for b in x] for a in x]
    close(kernel(k)(tensor(x)).to_dense(), expected, 1e-12)
    close(kernel(k)(tensor(x), diag=True), np.diag(expected).copy(), 1e-12)


def test_each_input_and_each_batch_has_its_own_factor():
    theta0, theta1, a, b = uniform(2, 1, 2), uniform(2, 1, 2, seed=2), uniform(4, 3), uniform(5, 3)
    batch = kernel([2, 0], theta0, theta1, batch_shape=torch.Size([2]), active_dims=[2, 0])
    for i, K in enumerate(batch(a, b).to_dense()):
        first = kernel(2, theta0[i, 0, 0], theta1[i, 0, 0])(a[:, 2], b[:, 2]).to_dense()
        second = kernel(0, theta0[i, 0, 1], theta1[i, 0, 1])(a[:, 0], b[:, 0]).to_dense()
        close(K, (first * second).detach())
    close(batch(a, diag=True), batch(a).to_dense().diagonal(dim1=-2, dim2=-1).detach())


@given(st.lists(st.integers(0, 3), min_size=1, max_size=3), st.integers(0, 1000))
def test_kernel_is_a_covariance_outside_the_unit_cube(order, seed):
    eigenvalues = torch.linalg.eigvalsh(
        kernel(order)(6 * uniform(12, len(order), seed=seed) - 3).to_dense()
    )
    assert eigenvalues[0] > -1e-12 * eigenvalues[-1]


def test_kernel_gradients():
    made, a, b = kernel([0, 1, 3]), 3 * uniform(4, 3) - 1, 3 * uniform(5, 3, seed=2) - 1
    assert torch.autograd.gradcheck(lambda x: made(x, b).to_dense(), a.requires_grad_())
    assert torch.autograd.gradcheck(lambda x: made(x).to_dense(), a)
    slow, fast = (
        torch.autograd.grad((K * uniform(5, 5)).sum(), list(made.parameters()))
        for K in (made(b).to_dense(), SiteCovariance(made, b)())
    )
    close(torch.cat(fast), torch.cat(slow))
    # At the lower bound an optimiser needs the slope into the box.
    edge = tensor([0.0]).requires_grad_()
    close(torch.autograd.grad(kernel(0)(edge, tensor([0.5])).to_dense().sum(), edge)[0], [2.0])


def test_kernel_serves_a_stock_model():
    X, Y = noisy_rows(sites=30, d=1, replications=1)
    model = fit(SingleTaskGP(X, Y, covar_module=IntegratedBrownianKernel(0)))
    Z = 0.1 + 0.8 * uniform(50, 1)
    assert (model.posterior(Z).mean - torch.sin(5 * Z)).square().mean().sqrt() < 0.2


@pytest.mark.parametrize(
    "case", [c for c in CASES if c["kind"] == "intrinsic"], ids=lambda case: case["truth"]
)
def test_splines(case):
    X, y, noise = (tensor(case[name]) for name in ("X", "y", "noise_var"))
    model = IntrinsicKrigingGP(X, y[:, None], noise[:, None], order=case["order"], **RAW)
    model.covar_module.theta0, model.covar_module.theta1 = case["theta0"], case["theta1"]
    mean, covariance = moments(model, tensor(case["X_test"]))
    close(mean, case["mean"], 1e-6)
    close(covariance, case["cov"], 1e-6)


def test_order_zero_is_flat_beyond_both_ends_and_its_variance_grows_with_distance():
    X, Y = tensor([[10.0], [12.0], [20.0]]), tensor([[1.0], [4.0], [2.0]])
    model = fit(IntrinsicKrigingGP(X, Y, torch.zeros_like(Y)))
    mean, covariance = moments(model, tensor([[0.0], [5.0], [25.0], [30.0]]))
    close(mean, [1.0, 1.0, 2.0, 2.0])
    close(covariance.diagonal() / covariance[1, 1], [2.0, 1.0, 1.0, 2.0])


def test_loss_is_the_likelihood_of_the_contrasts():
    X, Y = noisy_rows(sites=12, replications=1)
    model = IntrinsicKrigingGP(X, Y, torch.full_like(Y, 0.1), order=[1, 0], **RAW)
    A = linalg.null_space(np.column_stack([np.ones(12), X[:, 0]]).T)
    K = model.covar_module(X).to_dense().detach().numpy() + 0.1 * np.eye(12)
    expected = -stats.multivariate_normal(cov=A.T @ K @ A).logpdf(A.T @ Y[:, 0].numpy())
    close(model._loss(model.sample()), expected, 1e-7)


@pytest.mark.parametrize("order", [0, 1, 2, (2, 1)])
def test_adding_a_drift_changes_neither_the_fit_nor_the_variance(order):
    def drift(X):
        a, b = X[:, :1], X[:, 1:]
        parts = {0: 0 * a, 1: 3 * a - 5 * b, 2: a * b - 4 * b * b, (2, 1): 6 * a * a + a * b - b}
        return 7 + parts[order]

    (X, Y), Z = noisy_rows(), 1.4 * uniform(6, 2) - 0.2
    plain, shifted = (IntrinsicKrigingGP(X, y, order=order, **RAW) for y in (Y, Y + drift(X)))
    close(loss(shifted), loss(plain).detach(), 1e-7)
    (mean, covariance), (new_mean, new_covariance) = (moments(fit(m), Z) for m in (plain, shifted))
    close(new_covariance, covariance, 1e-5)
    close(new_mean, mean + drift(Z)[:, 0], 1e-5)


def test_results_do_not_depend_on_units():
    (X, Y), Z = noisy_rows(), uniform(5, 2)
    mean, covariance = moments(fit(IntrinsicKrigingGP(X, Y, order=1)), Z)
    scaled = moments(fit(IntrinsicKrigingGP(1e4 * X - 3e4, 1e-6 * Y, order=1)), 1e4 * Z - 3e4)
    close(1e6 * scaled[0], mean, 1e-5)
    close(1e12 * scaled[1], covariance, 1e-5)


def test_botorchs_optimizer_reaches_the_same_fit():
    own, other = (IntrinsicKrigingGP(*noisy_rows(), order=1) for _ in range(2))
    fit(other, optimizer=fit_gpytorch_mll_scipy)
    close(loss(fit(own)), loss(other).detach(), 1e-4)


def test_a_learnt_warp_is_fitted():
    warp = Warp(d=2, indices=[0], bounds=tensor([[0, 0], [1, 1]]))
    before = copy.deepcopy(warp.concentration0.detach())
    fit(IntrinsicKrigingGP(*noisy_rows(), input_transform=warp))
    assert (warp.concentration0 - before).abs().max() > 1e-3


def test_auto_tells_rough_from_smooth_and_its_choice_is_saved():
    X = torch.linspace(0, 1, 40, dtype=torch.float64)[:, None]
    walk, exact = (uniform(40, 1) - 0.5).cumsum(0), torch.zeros_like(X)
    assert fit(IntrinsicKrigingGP(X, walk, exact, order="auto")).order == (0,)
    smooth = fit(IntrinsicKrigingGP(X, torch.sin(9 * X), exact, order="auto"))
    assert smooth.order == (2,)
    loaded = IntrinsicKrigingGP(X, torch.sin(9 * X), exact, order="auto")
    loaded.posterior(X)
    loaded.load_state_dict(smooth.state_dict())
    assert loaded.order == (2,)
    close(moments(loaded, uniform(4, 1))[1], moments(smooth, uniform(4, 1))[1], 1e-15)
    with pytest.raises(UnsupportedError, match="fixed `order`"):
        loss(loaded)


def test_auto_passes_over_drifts_that_need_more_sites():
    assert fit(IntrinsicKrigingGP(*noisy_rows(sites=4), order="auto")).order == (0, 0)


@pytest.mark.parametrize("order", [1, "auto"])
def test_float32_constant_outputs_and_a_fixed_input(order):
    X = torch.cat([uniform(9, 1), torch.ones(9, 1)], -1).float()
    mean = fit(IntrinsicKrigingGP(X, torch.full((9, 1), 3.0), order=order)).posterior(X).mean
    assert mean.dtype == torch.float32
    close(mean, torch.full((9, 1), 3.0), 1e-5)


def test_no_tensor_is_made_on_the_default_device():
    model, Z = IntrinsicKrigingGP(*noisy_rows(), order=1), uniform(3, 2, 2).requires_grad_()
    with torch.device("meta"):
        model.posterior(Z).variance.sum().backward()
    assert Z.grad.abs().min() > 0


@pytest.mark.parametrize(
    ("order", "message"),
    [
        (2, "5 distinct sites .* 6 terms.*lower `order`"),
        (-1, "`order` must be a whole number"),
        (0.5, "`order` must be a whole number"),
        ([0, 1, 1], "each of the 2 inputs"),
        ("best", "'auto'"),
    ],
)
def test_bad_orders(order, message):
    with pytest.raises(ValueError, match=message):
        IntrinsicKrigingGP(*noisy_rows(sites=5), order=order)
