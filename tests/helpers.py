"""Data and models that several test files use."""

import doctest
import importlib
import inspect
import json
import sys
from collections import Counter
from pathlib import Path

import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.kernels import MaternKernel, ProductKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_ext.models import StochasticKrigingGP

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests/data"
CASES = json.loads((DATA / "kriging.json").read_text())["cases"]
STATIONARY = [case for case in CASES if case["kind"] == "stationary"]


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def close(actual, expected, atol=1e-9, rtol=0.0):
    torch.testing.assert_close(tensor(actual).detach(), tensor(expected), atol=atol, rtol=rtol)


def fit(model, **kwargs):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **kwargs)
    return model


def moments(model, X, **kwargs):
    """The posterior mean and covariance."""
    normal = model.posterior(X, **kwargs).distribution
    return normal.mean.detach(), normal.covariance_matrix.detach()


def noisy_rows(sites=20, d=2, replications=3, seed=0):
    """Raw rows of a smooth function whose noise grows along the first input."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.rand(sites, d, dtype=torch.float64, generator=generator)
    X = X.repeat_interleave(torch.as_tensor(replications), 0)
    noise = torch.randn(len(X), 1, dtype=torch.float64, generator=generator)
    return X, torch.sin(5 * X).sum(-1, keepdim=True) + (0.1 + 0.3 * X[:, :1]) * noise


def uniform(*shape, seed=1):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def docstring_examples(module, given):
    """Run a module's examples with the names `given`, check any stated output, and count them."""
    module = importlib.import_module(module)
    examples = [
        (t.globs, e)
        for t in doctest.DocTestFinder().find(module, extraglobs=given)
        for e in t.examples
    ]
    for names, example in examples:
        if example.want:
            assert repr(eval(example.source, names)) == example.want.strip()
        else:
            exec(example.source, names)
    return len(examples)


def reference_model(case, **options):
    """The model of a reference case: a product of one-dimensional kernels, no transforms."""
    parts = []
    for j, lengthscale in enumerate(case["lengthscales"]):
        nu = {"gauss": None, "matern3_2": 1.5, "matern5_2": 2.5}[case["kernel"]]
        part = (MaternKernel(nu, active_dims=[j]) if nu else RBFKernel(active_dims=[j])).double()
        part.lengthscale = tensor(lengthscale)
        parts.append(part)
    kernel = ScaleKernel(ProductKernel(*parts)).double()
    kernel.outputscale = tensor(case["variance"])
    return StochasticKrigingGP(
        tensor(case["X"]),
        tensor(case["y"])[:, None],
        tensor(case["noise_var"])[:, None],
        covar_module=kernel,
        trend=case["trend"],
        input_transform=None,
        outcome_transform=None,
        **options,
    )


def calls(functions, run):
    """How often `run` calls each of the very `functions`, under whatever name it has them."""
    codes, counts = {inspect.unwrap(f).__code__: f for f in functions}, Counter()
    before = sys.gettrace()
    sys.settrace(lambda frame, *_: counts.update([codes.get(frame.f_code)]))
    try:
        run()
    finally:
        sys.settrace(before)
    return [counts[f] for f in functions]
