"""Trends on inputs that encode choices."""

import itertools

import pytest
import torch
from helpers import tensor, uniform
from hypothesis import given
from hypothesis import strategies as st

from botorch_ext.models import StochasticKrigingGP
from botorch_ext.models.kernels.trend import PolynomialBasis, monomials


@given(st.lists(st.integers(1, 4), min_size=1, max_size=2), st.integers(1, 2))
def test_the_basis_spans_every_monomial_with_none_to_spare(levels, degree):
    """One level stands for a switch, and more for one-hot columns."""
    choices = [[[0], [1]] if k == 1 else torch.eye(k).tolist() for k in levels]
    rows = itertools.product([[0.1], [0.5], [0.6]], *choices)
    X = tensor([[value for part in row for value in part] for row in rows])
    terms = monomials(X.shape[-1], degree)
    basis, every = PolynomialBasis(X, terms), torch.stack([X[:, t].prod(-1) for t in terms], -1)
    assert basis.is_determined_by(X)
    rank = torch.linalg.matrix_rank
    assert len(basis.terms) == rank(every) == rank(torch.cat([every, basis(X)], -1))


def test_sites_that_merely_lie_on_a_line_are_still_refused():
    x = uniform(8, 1)
    with pytest.raises(ValueError, match="cannot determine a trend"):
        StochasticKrigingGP(torch.cat([x, 1 - x], -1), x, trend="linear")
