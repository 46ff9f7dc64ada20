"""The quick routes for the default kernel, against dense algebra and autograd."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from helpers import close, moments, tensor, uniform
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_ext.linalg.matern_likelihood import MaternLikelihood
from botorch_ext.models import StochasticKrigingGP
from botorch_ext.models.fit.newton import descend


def covariance(X, logs, known, unit):
    squared = 5 * ((X[:, None] - X) / logs[:-2].exp()).square().sum(-1)
    s = (squared + 1e-300).sqrt()
    return (
        logs[-2].exp() * (1 + s + squared / 3) * (-s).exp() + (known + logs[-1].exp() * unit).diag()
    )


def check_likelihood(n, d, p, restricted, seed):
    X, (y, known, unit), logs = uniform(n, d, seed=seed), uniform(3, n), uniform(d + 2) - 1
    F, noise = uniform(n, p, seed=seed + 1), (0.1 * known, 0.1 * unit + 0.01)
    inverse = torch.linalg.inv(covariance(X, logs.requires_grad_(), *noise))
    gram = F.T @ inverse @ F
    P = inverse - inverse @ F @ torch.linalg.solve(gram, F.T @ inverse)
    loss = y @ P @ y - inverse.logdet() + (n - p * restricted) * np.log(2 * np.pi)
    loss = (loss + restricted * (gram.logdet() - (F.T @ F).logdet())) / 2
    *lengthscale, variance, level = logs.exp().tolist()
    likelihood = MaternLikelihood(X, y, F, *noise, restricted)
    found, slopes = likelihood(np.array(lengthscale), variance, level, True)
    close(found, loss.detach(), 1e-6, 1e-7)
    close(slopes.gradient, torch.autograd.grad(loss, logs)[0], 1e-6, 1e-6)
    alpha = (P @ y).detach()
    changes = torch.autograd.functional.jvp(
        lambda t: covariance(X, t, *noise) @ alpha, logs, torch.ones_like(logs)
    )[1]
    close(slopes.information().sum(), (changes @ P @ changes / 2).detach(), 1e-6, 1e-6)


@settings(max_examples=25)
@given(st.integers(3, 150), st.integers(1, 4), st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_the_loss_and_its_derivatives_equal_the_dense_ones(n, d, p, restricted, seed):
    check_likelihood(n, d, p, restricted, seed)


def test_so_they_do_on_torchs_threads():
    torch.set_num_threads(2)
    try:
        check_likelihood(401, 2, 2, True, 0)
    finally:
        torch.set_num_threads(1)


@settings(max_examples=15)
@given(st.integers(1, 12), st.integers(1, 3), st.sampled_from([0.0, 1e-7, 0.1]), st.integers(0, 99))
def test_predictions_and_their_gradients_equal_those_of_gpytorchs_kernel(n, d, noise, seed):
    X, Y = uniform(n, d, seed=seed), uniform(n, 1)
    kernel = ScaleKernel(MaternKernel(2.5, ard_num_dims=d)).double()
    quick = StochasticKrigingGP(X, Y, noise + 0 * Y)
    quick.covar_module.lengthscale = 0.1 + 0.1 * uniform(d)
    kernel.base_kernel.lengthscale = quick.covar_module.lengthscale.detach()
    kernel.outputscale = quick.covar_module.outputscale.detach()
    plain = StochasticKrigingGP(X, Y, noise + 0 * Y, covar_module=kernel)
    points = uniform(2, 3, d, seed=seed + 100).requires_grad_()
    for found, expected in zip(moments(quick, points), moments(plain, points), strict=True):
        close(found, expected, 1e-6, 1e-6)

    def read(model):
        reader = model.reader("a test")
        at, sites = reader.predict(points), reader.predict(X)
        parts = [at.mean, at.variance, reader.covariance(at, at), reader.covariance(at, sites)]
        return [
            *parts,
            *(torch.autograd.grad(p.sum(), points, retain_graph=True)[0] for p in parts),
        ]

    for found, expected in zip(read(quick), read(plain), strict=True):
        close(found, expected.detach(), 1e-6, 1e-5)


@pytest.mark.parametrize("error", [0.3, 1.0, 3.0])
def test_newton_finds_the_minimum_with_a_hessian_of_the_wrong_size(error):
    seen = []

    def evaluate(x):
        seen.append(x)
        return np.cosh(x - [1, -2]).sum(), np.sinh(x - [1, -2])

    assert descend(
        evaluate, lambda: error * np.diag(np.cosh(seen[-1] - [1, -2])), np.zeros(2), np.inf
    )
    close(seen[-1], tensor([1, -2]), 0.03)
    assert not descend(lambda x: (x.sum(), -np.ones(2)), lambda: np.eye(2), np.zeros(2), np.inf)
