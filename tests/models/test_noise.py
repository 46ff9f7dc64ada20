"""The noise model of all four models, on outputs that tie, nearly tie or contradict the user."""

import warnings

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataWarning
from conformance import MODELS, NODES, PROBES, SITES, draw, each_model, noise_sd, surface
from helpers import close, fit, tensor
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_ext.models import StochasticKrigingGP


def half_quiet(seed):
    """No noise up to 17 in the first input, and a variance of 100 beyond."""
    X = NODES[::2].repeat(5, 1)
    noise = tensor(np.random.default_rng(seed).normal(0, 10, (len(X), 1)))
    return X, surface(X) + (X[:, :1] > 17) * noise


@each_model
def test_quiet_sites_leave_the_noise_elsewhere(name):
    loud, quiet = fit(MODELS[name](*half_quiet(0))).noise_variance(tensor([[20, 0], [12, 0]]))
    assert 60 < loud < 160
    assert quiet < 10


@each_model
@settings(max_examples=4)
@given(shift=st.floats(-1e6, 1e6), power=st.integers(-9, 9), seed=st.integers(0, 9))
def test_units_and_rounding_change_no_fit(name, shift, power, seed):
    X, Y = half_quiet(seed)
    rounding = 1 + 2e-16 * tensor(np.random.default_rng(seed).integers(-3, 4, Y.shape))
    scale = 10.0**power
    plain, moved = fit(MODELS[name](X, Y)), fit(MODELS[name](X, scale * (Y + shift) * rounding))
    a, b = plain.posterior(PROBES), moved.posterior(PROBES)
    # The search for the parameters ends within a tolerance, which rounding can move.
    assert ((b.mean / scale - shift - a.mean).abs() < 0.1 * a.variance.sqrt()).all()
    close(moved.noise_variance(PROBES) / scale**2, plain.noise_variance(PROBES), rtol=0.03)


def test_rounding_in_single_precision_is_not_noise():
    X, Y = half_quiet(1)
    rounding = 1 + 6e-8 * tensor(np.random.default_rng(0).integers(-2, 3, Y.shape))
    plain, rounded = (fit(StochasticKrigingGP(X, y)) for y in (Y, Y * rounding))
    close(rounded.noise_variance(PROBES), plain.noise_variance(PROBES), rtol=0.01)


def test_scattered_ties_give_the_variance_of_a_rare_event():
    X = SITES.repeat(10, 1)
    Y = tensor(np.random.default_rng(0).random((300, 1)) < 0.05)
    noise = fit(StochasticKrigingGP(X, Y)).noise_variance(SITES)
    assert noise.mean().item() == pytest.approx(Y.var().item(), rel=0.25)


@each_model
def test_repeats_of_a_zero_one_output_that_all_tie_leave_doubt(name):
    X = torch.cat([SITES[:20], SITES[:4]])
    Y = torch.zeros(24, 1, dtype=torch.float64).index_fill_(0, torch.tensor([7, 12, 15]), 1)
    assert fit(MODELS[name](X, Y)).posterior(X[:1]).variance.sqrt() > 0.03


@each_model
@pytest.mark.parametrize(("factor", "word"), [(1e-3, "too small"), (100, "too large")])
def test_a_variance_that_repeated_rows_contradict_is_named(name, factor, word):
    X, Y = draw()
    with pytest.warns(InputDataWarning, match=f"`train_Yvar`.*{word}.*standard deviation.*units"):
        MODELS[name](X, Y, factor * noise_sd(X) ** 2)
    with warnings.catch_warnings(action="error"):
        MODELS[name](X, Y, 3 * noise_sd(X) ** 2)


def test_one_replications_variance_given_for_means_is_named():
    X, Y = draw(replications=200)
    X, Y = X[::200], Y.reshape(-1, 200).mean(-1, keepdim=True)
    with pytest.warns(InputDataWarning, match="too large for the scatter about the fitted"):
        fit(StochasticKrigingGP(X, Y, noise_sd(X) ** 2))
    with warnings.catch_warnings(action="error"):
        fit(StochasticKrigingGP(X, Y, noise_sd(X) ** 2 / 200))


def test_the_largest_float_is_refused_with_a_cure():
    X, Y = draw()
    Y[0] = torch.finfo(Y.dtype).max
    with pytest.raises(ValueError, match=r"`train_Y` holds 1.8e\+308.*penalty"):
        StochasticKrigingGP(X, Y)
