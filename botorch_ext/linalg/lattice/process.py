"""A GMRF's posterior as a process that can be queried anywhere."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from botorch_ext.linalg.features import Draws, standard_normal
from botorch_ext.linalg.kriging import KrigingProcess
from botorch_ext.linalg.lattice.node_moments import NodeMoments
from botorch_ext.linalg.lattice.nodes import Corners, Lattice
from botorch_ext.linalg.lattice.prior import LatticeSolver
from botorch_ext.linalg.process import Prediction

# A query of this share of the nodes is worth computing the moments at all of them.
_WIDE = 1 / 64
_MOST_COLUMNS = 8


class LatticeCovariance:
    """The prior covariance of the field, between points that are given as their `Corners`."""

    def __init__(self, lattice: Lattice, prior: LatticeSolver) -> None:
        self.lattice, self.prior = lattice, prior

    def __call__(self, a: Any, b: Any) -> Tensor:
        (a_nodes, a_weights, _), (b_nodes, b_weights, _) = a, b
        between = self.prior.covariance(a_nodes.flatten(-2), b_nodes.flatten(-2))
        between = (between.unflatten(-1, b_nodes.shape[-2:]) * b_weights.unsqueeze(-3)).sum(-1)
        return (between.unflatten(-2, a_nodes.shape[-2:]) * a_weights.unsqueeze(-1)).sum(-2)

    def diagonal(self, X: Any) -> Tensor:
        alone = Corners(*(column.unsqueeze(-2) for column in X))
        return self(alone, alone)[..., 0, 0]

    def draw(self, shape: torch.Size, like: Tensor) -> Draws:
        """Exact draws of the field at every node, interpolated between them."""
        size, sources = self.lattice.size, self.prior.sources
        values = self.prior.colour(standard_normal(like, shape.numel(), sources)).flatten()
        starts = size * torch.arange(shape.numel(), device=like.device).reshape(*shape, 1, 1)

        def draws(X: Tensor) -> Tensor:
            nodes, weights, _ = self.lattice.corners(X)
            return (values[starts + nodes] * weights).sum(-1)

        return draws


class _Query:
    """Points, their nodes if they were looked up, and their Kriging factors once needed."""

    def __init__(self, process: "LatticeProcess", X: Any, nodes: Tensor | None) -> None:
        self.process, self.X, self.nodes = process, X, nodes

    @cached_property
    def kriged(self) -> Prediction:
        return self.process.kriging.predict(self.X)


class LatticeProcess:
    """Ordinary Kriging with the GMRF's covariance, which equals the paper's equation (6).

    A few points, or points between nodes, are kriged from the sites. Many nodes are looked up in
    the `NodeMoments`, which are computed when first needed.
    """

    def __init__(
        self, lattice: Lattice, prior: LatticeSolver, X: Tensor, y: Tensor, noise: Tensor
    ) -> None:
        self.lattice, self.prior, self._X = lattice, prior, X
        self._data = lattice.nearest(X), y, noise
        self._moments: NodeMoments | None = None

    def revised(self, X: Tensor, y: Tensor, noise: Tensor) -> "LatticeProcess":
        """The process given other data, reusing the prior's factor and updating the moments."""
        twin = LatticeProcess(self.lattice, self.prior, X, y, noise)
        if self._moments is not None:
            twin._moments = self._moments.copy()
            twin._moments.follow(*twin._data)
        return twin

    @property
    def moments(self) -> NodeMoments:
        if self._moments is None:
            self._moments = NodeMoments(self.prior, *self._data)
        return self._moments

    @cached_property
    def kriging(self) -> KrigingProcess:
        kernel = LatticeCovariance(self.lattice, self.prior)
        sites: Any = self.lattice.corners(self._X)
        return KrigingProcess(kernel, _constant, sites, *self._data[1:])

    def predict(self, X: Tensor) -> Prediction:
        corners, wide = self.lattice.corners(X), X.shape[:-1].numel() >= _WIDE * self.lattice.size
        at_nodes = corners.nodes.shape[-1] == 1 and not X.requires_grad
        if at_nodes and (wide or self._moments is not None):
            nodes, moments = corners.nodes[..., 0], self.moments
            query = _Query(self, corners, nodes)
            return Prediction(moments.mean[nodes], moments.variance[nodes], query)
        query = _Query(self, corners, None)
        return query.kriged._replace(factors=query)

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        rows, columns = a.factors.nodes, b.factors.nodes
        if rows is not None and columns is not None:
            if rows.shape[-1] == 1 and torch.equal(rows, columns):
                return a.variance.unsqueeze(-1)
            few = columns.ndim == 1 and 0 < len(columns) <= _MOST_COLUMNS
            if few and (len(columns) == 1 or rows.numel() >= _WIDE * self.lattice.size):
                return torch.stack([self.moments.covariance(j)[rows] for j in columns.tolist()], -1)
        return self.kriging.covariance(a.factors.kriged, b.factors.kriged)

    def weights(self, at: Prediction) -> Tensor:
        return self.kriging.weights(at.factors.kriged)


def _constant(X: Any) -> Tensor:
    return torch.ones_like(X.weights[..., :1])
