"""The priors that a `LatticeGMRF` can have: their parameters, and the solver that each needs."""

import math
from abc import ABC, abstractmethod

import torch
from gpytorch import Module
from torch import Tensor

from botorch_ext.linalg.lattice.axes import FixedAxis, FreeAxis
from botorch_ext.linalg.lattice.dissection import dissect
from botorch_ext.linalg.lattice.eigenbasis import MAX_TABLE, EigenbasisSolver, check_box, table_size
from botorch_ext.linalg.lattice.nodes import Lattice
from botorch_ext.linalg.lattice.prior import LatticeSolver, couplings, eigenvalues
from botorch_ext.linalg.lattice.sparse import SparseSolver
from botorch_ext.models.fit.optimize import add_on_log_scale

_SLIVER = 1 / 64  # of a box: with fewer nodes, transforming the whole box is mostly waste
_SMALL_BOX = 2**17  # points, for which that waste does not matter
_LEAST_ROUGHNESS = 1e-6  # keeps rank-one updates accurate where sites are exact and adjacent


class Field(Module, ABC):
    """θ, through parameters that keep Q positive definite at any value.

    The couplings of a node sum to `1 / (1 + slack)`. Smooth responses put that very near its limit
    of 1, so the slack is searched on a log scale. `weight` divides the sum among the axes.

    Attributes:
        mark: A parameter that no other field has, by which its state dict is known.
        restricted: Whether it is fitted by the restricted likelihood.
    """

    mark: str
    restricted: bool

    @staticmethod
    @abstractmethod
    def check(lattice: Lattice, neighbourhood: str) -> None:
        """Refuse a lattice that is past the solver's limits."""

    @abstractmethod
    def theta(self, lattice: Lattice, neighbourhood: str) -> Tensor:
        """θ₀ and the couplings along the axes that vary, in float64."""

    @abstractmethod
    def solver(self, lattice: Lattice, neighbourhood: str) -> LatticeSolver:
        """The solver at the present parameters, differentiable in them."""

    def _add(self, name: str, typical: Tensor, spread: float, floor: Tensor | float) -> None:
        add_on_log_scale(self, name, typical, spread, typical.new_ones(()) * floor)

    def _add_couplings(self, lattice: Lattice, like: Tensor, slack: float, weight: float) -> None:
        """`slack` and `weight` are the spreads of those parameters' priors."""
        # At the typical values, correlation reaches across the box along every axis.
        squares = like.new_tensor(lattice.shape).square()
        self._add("slack", 10 / squares.sum(), slack, 1e-10)
        self._add("weight", squares / squares.mean(), weight, 1e-14)

    def _value(self, name: str) -> Tensor:
        raw = getattr(self, f"raw_{name}")
        return getattr(self, f"raw_{name}_constraint").transform(raw.double())

    def _couplings(self, neighbourhood: str) -> Tensor:
        weight = self._value("weight")
        return couplings(neighbourhood, 1 / (1 + self._value("slack")), weight / weight.sum())


class PublishedField(Field):
    """Equation (3) of Salemi, Nelson and Staum (2014). Beyond the nodes the field is its mean."""

    mark, restricted = "raw_precision", False

    def __init__(self, lattice: Lattice, variance: Tensor) -> None:
        super().__init__()
        precision = 3 / variance
        if len(lattice.shape) == 1:
            precision = precision * lattice.shape[0] / 6  # on a line, variance grows with length
        self._add("precision", precision, 5.0, 1e-8 * precision)
        self._add_couplings(lattice, variance, slack=4.0, weight=2.0)

    @staticmethod
    def check(lattice: Lattice, neighbourhood: str) -> None:
        if lattice.cells is None:
            check_box(lattice)
        else:
            dissect(lattice, neighbourhood)

    def theta(self, lattice: Lattice, neighbourhood: str) -> Tensor:
        return torch.cat([self._value("precision")[None], self._couplings(neighbourhood)])

    def solver(self, lattice: Lattice, neighbourhood: str) -> LatticeSolver:
        theta = self.theta(lattice, neighbourhood)
        if lattice.cells is not None:
            return SparseSolver(lattice, neighbourhood, theta)
        values = theta[0] * eigenvalues(neighbourhood, theta[1:], lattice.shape, FixedAxis)
        return EigenbasisSolver(lattice, FixedAxis, values.reciprocal())


class SmoothField(Field):
    """`Σ = (I - Σ θ_j A_j)⁻ᵖ / θ₀ + nugget I` on the whole box, with a free boundary.

    At the paper's `p = 1`, nodes far apart differ hardly more than neighbours do. A fit to sites
    that crowd around one optimum then rules out any other. With `p = smoothness + d / 2` the field
    is the lattice's Matérn field of that smoothness (Lindgren, Rue and Lindström, 2011).

    `variance` is that of the first term about its own average, and `roughness` is the nugget as a
    share of it.
    """

    mark, restricted = "raw_smoothness", True

    def __init__(self, lattice: Lattice, variance: Tensor) -> None:
        super().__init__()
        self._add("variance", variance, 2.0, 1e-8 * variance)
        self._add_couplings(lattice, variance, slack=2.0, weight=1.0)
        self._add("smoothness", variance.new_tensor(1.5), 0.4, 0.0)
        self._add("roughness", variance.new_tensor(1e-3), 3.0, _LEAST_ROUGHNESS)

    @staticmethod
    def check(lattice: Lattice, neighbourhood: str) -> None:
        check_box(lattice)

    def theta(self, lattice: Lattice, neighbourhood: str) -> Tensor:
        precision = self._log_spectrum(lattice, neighbourhood)[1].exp()
        return torch.cat([precision[None], self._couplings(neighbourhood)])

    def solver(self, lattice: Lattice, neighbourhood: str) -> LatticeSolver:
        logs, log_precision = self._log_spectrum(lattice, neighbourhood)
        nugget = self._value("variance") * self._value("roughness")
        return EigenbasisSolver(lattice, FreeAxis, (logs - log_precision).exp() + nugget)

    def _log_spectrum(self, lattice: Lattice, neighbourhood: str) -> tuple[Tensor, Tensor]:
        """The logarithms of the eigenvalues of the matrix power, and of θ₀."""
        values = eigenvalues(neighbourhood, self._couplings(neighbourhood), lattice.shape, FreeAxis)
        logs = -(self._value("smoothness") + len(lattice.shape) / 2) * values.log()
        # The first wave is constant, so the unknown mean absorbs it and its variance is immaterial.
        # Its own can dwarf all others and cost their digits, so it gets their sum.
        total = (logs[1:] if len(logs) > 1 else logs).logsumexp(0)
        log_precision = total - (len(logs) * self._value("variance")).log()
        return torch.cat([total[None], logs[1:]]), log_precision


FIELDS: dict[str, type[SmoothField | PublishedField]] = {
    "smooth": SmoothField,
    "published": PublishedField,
}


def default_field(lattice: Lattice) -> str:
    """The smooth field, unless the box that it must fill is out of proportion to the nodes."""
    box = math.prod(lattice.shape)
    is_sliver = box > _SMALL_BOX and lattice.size < _SLIVER * box
    return "published" if is_sliver or table_size(lattice) > MAX_TABLE else "smooth"
