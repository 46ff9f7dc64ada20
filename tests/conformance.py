"""The models and criteria that the conformance, device, Ax and plot tests go through.

All models get the same data, in raw units and on an integer lattice, so that each can take them.
"""

import copy
from functools import cache, partial

import pytest
import torch
from botorch.acquisition.multi_objective import logei
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import close, fit, moments, tensor

from botorch_ext import acquisition
from botorch_ext.models import (
    AdditiveGlobalLocalGP,
    IntrinsicKrigingGP,
    LatticeGMRF,
    StochasticKrigingGP,
    TrustRegionGP,
)

# BoTorch would spend a minute compiling a faster qLogNEHVI. Its Python version will do.
logei._load_attempted = True

BOUNDS = tensor([[10, -5], [21, 4]])
NODES = torch.cartesian_prod(*(torch.arange(low, high + 1) for low, high in BOUNDS.T)).double()
_ORDER = torch.randperm(len(NODES), generator=torch.Generator().manual_seed(0))
SITES, NEW, PROBES = NODES[_ORDER[:30]], NODES[_ORDER[30:33]], NODES[_ORDER[28:36]]

MODELS = {
    "stochastic": partial(StochasticKrigingGP),
    "intrinsic": partial(IntrinsicKrigingGP, order=1),
    "additive": partial(AdditiveGlobalLocalGP, num_regions=2),
    "lattice": partial(LatticeGMRF, space=BOUNDS),
    "local": partial(TrustRegionGP),
}
CRITERIA = [getattr(acquisition, name) for name in acquisition.__all__ if name[0].isupper()]

each_model = pytest.mark.parametrize("name", MODELS)
either_noise = pytest.mark.parametrize("known", [False, True], ids=["learnt", "known"])


@pytest.fixture(autouse=True)
def seeded_torch():
    """Import this to seed every test of a file."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def same_posterior(a, b, atol=1e-6, rtol=0.0):
    for ours, theirs in zip(moments(a, PROBES), moments(b, PROBES), strict=True):
        close(ours, theirs, atol, rtol)


def mll_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


def takes(kind, name):
    """Whether the criterion `kind` runs on the model `name`."""
    return name in ("additive", "local") or not issubclass(
        kind, acquisition.GlobalExpectedImprovement
    )


def surface(X):
    """A hill of height 500 at (17, 1)."""
    return 500 - 3 * (X[..., :1] - 17) ** 2 - 5 * (X[..., 1:] - 1) ** 2


def noise_sd(X):
    return 4 + (X[..., :1] - 10)


def draw(sites=SITES, replications=3, seed=0):
    X = sites.repeat_interleave(replications, 0)
    noise = torch.randn(len(X), 1, dtype=X.dtype, generator=torch.Generator().manual_seed(seed))
    return X, surface(X) + noise_sd(X) * noise


@cache
def _fitted(name, known):
    X, Y = draw()
    return fit(MODELS[name](X, Y, noise_sd(X) ** 2 if known else None))


def fitted(name, known=False):
    """A fitted model of `draw()` that the caller is free to change."""
    return copy.deepcopy(_fitted(name, known))


def with_parameters_of(model, name, *data):
    """A new model of `data` with the state of `model`."""
    twin = MODELS[name](*data)
    twin.load_state_dict(model.state_dict())
    return twin
