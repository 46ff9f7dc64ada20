"""Polynomial trends."""

from itertools import combinations, combinations_with_replacement

import torch
from torch import Tensor

from botorch_ext.linalg.kriging import constant_trend
from botorch_ext.models.data import input_scale


class PolynomialBasis:
    """Monomials in the inputs, centred and scaled to the sites `X` for good conditioning.

    Args:
        X: The `n x d` sites. Inputs that are the same at all of them get no terms, and those that
            encode choices get none that the others repeat.
        terms: Each monomial as the indices of its factors: `()` is 1 and `(0, 0, 1)` is `x₀²x₁`.
    """

    def __init__(self, X: Tensor, terms: list[tuple[int, ...]]) -> None:
        X = X.detach()
        self.terms = [list(term) for term in (_distinct(X, terms) if len(terms) > 1 else terms)]
        if len(self.terms) > 1:
            self.centre, self.width = X.mean(0), input_scale(X)

    def __call__(self, X: Tensor) -> Tensor:
        """The `... x n x p` monomials at the `... x n x d` points `X`."""
        if len(self.terms) == 1:
            return constant_trend(X)
        Z = ((X - self.centre) / self.width).unbind(-1)
        columns = []
        for term in self.terms:
            column = torch.ones_like(Z[0])
            for i in term:
                column = column * Z[i]
            columns.append(column)
        return torch.stack(columns, -1)

    def is_determined_by(self, X: Tensor) -> bool:
        """Whether observations at `X` identify every coefficient."""
        p = len(self.terms)
        return len(X) >= p and int(torch.linalg.matrix_rank(self(X), rtol=1e-9)) == p


def _distinct(X: Tensor, terms: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The terms without those that are sums of others wherever the inputs can be.

    A switch is its own square. One-hot columns sum to 1, and the product of two of them is 0.
    """
    high, low = X.amax(0) == X, X.amin(0) == X
    unused = {i for i, fixed in enumerate(high.all(0).tolist()) if fixed}
    switches = [i for i, two in enumerate((high ^ low).all(0).tolist()) if two]
    repeated = {(i, i) for i in switches}
    while switches:
        counts = high[:, switches].cumsum(-1)
        size = 1 + max((k for k, one in enumerate((counts == 1).all(0).tolist()) if one), default=0)
        group, switches = switches[:size], switches[size:]
        if size > 1:
            unused.add(group[-1])
            repeated |= set(combinations(group, 2))
    return [t for t in terms if unused.isdisjoint(t) and repeated.isdisjoint(combinations(t, 2))]


def monomials(d: int, degree: int) -> list[tuple[int, ...]]:
    """Every monomial in `d` inputs of total degree at most `degree`."""
    return [t for k in range(degree + 1) for t in combinations_with_replacement(range(d), k)]
