"""The solvers behind `auto`, against dense calculations."""

import numpy as np
import pytest
import torch
from helpers import close, tensor, uniform
from scipy import optimize, stats

from botorch_ext.linalg.components import Prior, Repeats, fit_variances
from botorch_ext.linalg.multiscale import TERMS, Frame, MultiScale


def test_the_fit_finds_the_restricted_likelihoods_maximum():
    rng, n = np.random.default_rng(0), 24
    x, block = rng.random(n), np.repeat([0, 1, 2, 3, 4], [1, 1, 6, 7, 9])
    parts = np.array([np.exp(-((x[:, None] - x) ** 2) / 0.05), block[:, None] == block, np.eye(n)])
    noise = np.tensordot([0.5, 0.1], parts[1:], 1)
    y = 3 + rng.multivariate_normal(np.zeros(n), parts[0] + noise)
    draws = rng.multivariate_normal(np.zeros(n), noise, 3)
    contrasts = np.linalg.qr(np.ones((n, 1)), "complete").Q[:, 1:]

    def loss(log):
        total = contrasts.T @ np.tensordot(np.exp(log), parts, 1) @ contrasts
        own = stats.multivariate_normal(cov=np.tensordot(np.exp(log[1:]), parts[1:], 1))
        return -stats.multivariate_normal(cov=total).logpdf(y @ contrasts) - own.logpdf(draws).sum()

    ones = torch.ones(3, dtype=torch.float64)
    repeats = Repeats.of(block, tensor(draws.T.copy()), np.full(n, 3))
    found = fit_variances(
        tensor(parts),
        tensor(y),
        ones,
        Prior(ones, 0 * ones, ones, 1e-9 * ones),
        80,
        repeats,
        slice(1, 3),
    )
    close(found, np.exp(optimize.minimize(loss, np.zeros(3)).x), rtol=1e-3)
    density = stats.multivariate_normal(cov=noise).logpdf(draws).sum() + 1.5 * n * np.log(2 * np.pi)
    close(sum(group.loss(tensor(noise)) for group in repeats), -density, atol=1e-6)


@pytest.mark.parametrize("d", [1, 3, 20, 40])
def test_every_form_of_the_multiscale_covariance_agrees(d):
    frame = Frame(uniform(d), 0.2 + uniform(d, seed=3), uniform(d, d, seed=2))
    X, variances, weights = uniform(9, d, seed=4), uniform(TERMS), uniform(9, seed=5)
    kernel, parts = MultiScale(frame, variances), X.new_empty(TERMS, 9, 9)
    frame.terms(frame.features(X), parts)
    K = torch.tensordot(variances, parts, 1)
    assert torch.linalg.eigvalsh(parts).min() > -1e-7
    close(kernel(X, X), K, rtol=1e-10)
    close(kernel(X.reshape(3, 3, d), X.clone()), K.reshape(3, 3, 9), rtol=1e-10)
    close(kernel.diagonal(X), K.diagonal(), rtol=1e-10)
    close(kernel.combination(X, weights)(X[:4]), K[:4] @ weights, rtol=1e-10)
    assert torch.autograd.gradcheck(kernel.combination(X, weights), X[:2].clone().requires_grad_())


def test_the_additive_terms_are_gaussian_kernels():
    frame, X = Frame.of_cube(2, uniform(1)), 0.2 + 0.6 * uniform(9, 2)
    parts = X.new_empty(TERMS, 9, 9)
    frame.terms(frame.features(X), parts)
    for part, scale in zip(parts[3:6], (1.2, 0.4, 0.14), strict=True):
        close(part, (-6 * ((X[:, None] - X) / scale) ** 2).exp().mean(-1), atol=0.02)
