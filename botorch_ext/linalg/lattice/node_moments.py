"""The posterior mean and variance at every node of a lattice, kept up to date site by site."""

import copy
from typing import Self

import torch
from torch import Tensor

from botorch_ext.linalg.cholesky import whiten
from botorch_ext.linalg.indexing import add_at
from botorch_ext.linalg.kriging import KrigingSystem
from botorch_ext.linalg.lattice.prior import LatticeSolver

_BLOCK = 2**20  # entries of a sites-by-nodes matrix held at once
# Rounding accumulates, so all is computed afresh after this many updates, or twice as many as
# there are sites: that costs a solve for each site, and so never dominates.
_UPDATES = 1000
_SAME = 1e-13
_REFINEMENTS, _RESIDUAL = 2, 1e-12  # the most steps, and the relative residual that needs none


class NodeMoments:
    """The field with an unknown constant mean, given `y` at `sites` with variances `noise`.

    The prior is never refactored. With `K` its covariance at the `m` sites, this holds the inverse
    of `[[0, 1ᵀ], [1, K + diag(noise)]]`. A new or changed site alters that, and the covariance of
    all nodes, by a matrix of rank one, which takes one or two solves to find.

    Attributes:
        mean: The `n` posterior means.
        variance: The `n` posterior variances, with the constant's uncertainty.
    """

    mean: Tensor
    variance: Tensor
    sites: Tensor
    y: Tensor
    noise: Tensor
    _storage: Tensor  # the inverse, with room to grow
    _kept: tuple[int, Tensor] | None
    _updates: int

    def __init__(self, prior: LatticeSolver, sites: Tensor, y: Tensor, noise: Tensor) -> None:
        self.prior = prior
        self._prior_variance = prior.variances()
        self._rebuild(sites, y, noise)

    def copy(self) -> Self:
        """A copy that can be updated on its own. It shares the prior."""
        twin = copy.copy(self)
        twin._storage = self._storage.clone()
        return twin

    def follow(self, sites: Tensor, y: Tensor, noise: Tensor) -> None:
        """Move to other data: quickly, if a few sites have changed or were added at the end."""
        m = len(self.sites)
        if not torch.equal(sites[:m], self.sites):
            return self._rebuild(sites, y, noise)
        same = y[:m].isclose(self.y, _SAME, 0.0) & noise[:m].isclose(self.noise, _SAME, 0.0)
        changed = (~same).nonzero()[:, 0].tolist()
        count = len(changed) + len(sites) - m
        if count > max(8, m // 2) or self._updates + count > max(_UPDATES, 2 * m):
            return self._rebuild(sites, y, noise)
        for i in changed:
            self._revise(i, y[i], noise[i])
        for i in range(m, len(sites)):
            self.add(int(sites[i]), y[i], noise[i])
        return None

    def add(self, node: int, y: Tensor, noise: Tensor) -> None:
        """Take one more observation, as a site of its own."""
        weights, column = self._column(node)
        # The floor matters only if an exact value is observed exactly again.
        total = (column[node] + noise).clamp_min(_SAME * self._prior_variance[node])
        size = len(weights) + 1
        if size > len(self._storage):
            self._storage = torch.nn.functional.pad(self._storage, (0, size // 4 + 8) * 2)
        self.sites = torch.cat([self.sites, self.sites.new_tensor([node])])
        self.y, self.noise = torch.cat([self.y, y[None]]), torch.cat([self.noise, noise[None]])
        weights = torch.cat([weights, -weights.new_ones(1)])
        self._update(weights, column, float(1 / total), float((y - self.mean[node]) / total))

    def covariance(self, node: int) -> Tensor:
        """The `n` posterior covariances with `node`. The last one asked for is kept up to date."""
        if self._kept is None or self._kept[0] != node:
            self._kept = node, self._column(node)[1]
        # Agreement to the last bit makes the variance of a node's difference from itself 0.
        self._kept[1][node] = self.variance[node]
        return self._kept[1]

    def _revise(self, i: int, y: Tensor, noise: Tensor) -> None:
        unit, change = torch.zeros_like(self._inverse[0]), noise - self.noise[i]
        unit[i + 1] = 1
        weights, direction = self._solve(unit)
        denominator = 1 + change * weights[i + 1]
        step = (y - self.y[i] - change * (weights[1:] @ self.y)) / denominator
        self.y, self.noise = self.y.clone(), self.noise.clone()
        self.y[i], self.noise[i] = y, noise
        self._update(weights, direction, float(-change / denominator), float(step))

    def _update(self, weights: Tensor, direction: Tensor, shrink: float, step: float) -> None:
        self._inverse.addr_(weights, weights, alpha=shrink)
        self.mean = self.mean.add(direction, alpha=step)
        self.variance = self.variance.addcmul(direction, direction, value=-shrink)
        if self._kept is not None:
            node, column = self._kept
            self._kept = node, column.add(direction, alpha=-shrink * float(direction[node]))
        self._updates += 1

    def _column(self, node: int) -> tuple[Tensor, Tensor]:
        """The Kriging weights of `node`, the constant's first, and its posterior covariances."""
        unit = self.mean.new_zeros(1, self.prior.size)
        unit[0, node] = 1
        before = self.prior.solve(unit)[0]
        weights, explained = self._solve(torch.cat([before.new_ones(1), before[self.sites]]))
        return weights, before - explained

    def _solve(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse times `right`, and what those weights make of every node.

        A product with an explicit inverse loses digits where precise sites crowd on a smooth field,
        and each update would compound the loss. Iterative refinement wins them back.
        """
        weights = self._inverse @ right
        combined = self._combine(weights)
        for _ in range(_REFINEMENTS):
            at_sites = combined[self.sites] + self.noise * weights[1:]
            residual = right - torch.cat([weights[1:].sum(0, keepdim=True), at_sites])
            if residual.abs().max() <= _RESIDUAL * weights.abs().max() * self._prior_variance.max():
                break
            correction = self._inverse @ residual
            weights, combined = weights + correction, combined + self._combine(correction)
        return weights, combined

    def _combine(self, weights: Tensor) -> Tensor:
        return self._spread(weights[None, 1:])[0] + weights[0]

    def _spread(self, weights: Tensor) -> Tensor:
        """The sums of the sites' prior covariances with all nodes, for each row of `weights`."""
        rows = weights.new_zeros(len(weights), self.prior.size)
        add_at(rows.mT, self.sites, weights.mT)
        return self.prior.solve(rows)

    @property
    def _inverse(self) -> Tensor:
        return self._storage[: len(self.sites) + 1, : len(self.sites) + 1]

    def _rebuild(self, sites: Tensor, y: Tensor, noise: Tensor) -> None:
        self.sites, self.y, self.noise, self._updates = sites, y, noise, 0
        self._kept = None
        ones = torch.ones_like(y)
        system = KrigingSystem(self.prior.covariance(sites, sites), noise, ones[:, None], y)
        root = whiten(system.L, torch.diag(ones)).mT
        # The constant's estimate is `shares @ y`, and its variance is `1 / information`.
        whitened = root @ ones
        information = whitened @ whitened
        shares = whitened @ root / information
        self._storage = y.new_empty(len(y) + 1, len(y) + 1)
        self._storage[1:, 1:] = system.precision()
        self._storage[0, 1:] = self._storage[1:, 0] = shares
        self._storage[0, 0] = -1 / information
        self.mean = self._combine(torch.cat([system.beta, system.weights()]))
        unexplained = 1 - information * self._spread(shares[None])[0]
        self.variance = self._prior_variance + unexplained.square() / information
        for rows in root.split(max(1, _BLOCK // self.prior.sources)):
            self.variance -= self._spread(rows).square_().sum(0)
