"""A program that was written against a release finds all that it used."""

import importlib.util
import json

import numpy as np
import pytest
from helpers import DATA
from interface import PACKAGES, breaks, describe, method_options, parameters

from botorch_ext import Optimizer


@pytest.fixture(params=["0.1.0", "0.2.0"])
def released(request):
    return json.loads((DATA / f"interface-{request.param}.json").read_text())


@pytest.mark.parametrize("package", PACKAGES)
def test_public_names_and_signatures_only_grow(released, package):
    extra = {"ax": "ax", "simopt": "simopt", "plots": "matplotlib"}.get(package.split(".")[-1])
    if extra and importlib.util.find_spec(extra) is None:
        pytest.skip(f"{extra} is in the other environment")
    now = describe(package)
    assert sorted(set(released[package]) - set(now)) == []
    found = {name: breaks(then, now[name]) for name, then in released[package].items() if then}
    assert {name: reasons for name, reasons in found.items() if reasons} == {}


def test_every_method_keeps_its_options(released):
    now = method_options()
    for method, then in released["options"].items():
        assert {p.split()[0] for p in then} <= set(now[method]), method


@pytest.mark.parametrize(
    ("changed", "reasons"),
    [
        (lambda a, b=1, c=2, *, k=0, m=3: 0, []),
        (lambda a, c=2, b=1, *, k=0: 0, ["`b` has moved"]),
        (lambda a, b=2, *, k=0: 0, ["`b` has another default"]),
        (lambda a, b=1: 0, ["`k` is gone"]),
        (lambda a, b=1, *, k=0, m: 0, ["`m` is new and required"]),
    ],
)
def test_the_check_tells_an_addition_from_a_break(changed, reasons):
    assert breaks(parameters(lambda a, b=1, *, k=0: 0), parameters(changed)) == reasons


def test_a_request_is_a_pair():
    optimizer = Optimizer([(0, 1)], 50, maximize=False)
    for request in (*optimizer.ask(), *optimizer.pending):
        x, replications = request
        assert isinstance(request, tuple)
        assert isinstance(x, np.ndarray)
        assert x is request.x is request[0]
        assert replications == request.replications == request[1]
