"""What the plots share: finding the model, and a line or a plane of points through its inputs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from botorch_ext.checks import check_choice
from botorch_ext.models.base import SimulationGP
from botorch_ext.models.data import Rows, pool
from botorch_ext.observations import read_point
from botorch_ext.space import Space, as_space

Z95 = 1.959964
_POINTS = {1: 400, 2: 120}  # along each axis
_CHUNK = 2048


def axes_or_new(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes, not {type(ax).__name__}.")
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def read_model(source: Any, kind: type[SimulationGP] = SimulationGP) -> Any:
    """`source` if it is a model of this `kind`, or else its `model`."""
    model = getattr(source, "model", source)
    if not isinstance(model, kind):
        wanted = "a `botorch_ext.models` model" if kind is SimulationGP else kind.__name__
        got = "a result without a model" if model is None else type(model).__name__
        raise TypeError(f"This plot needs {wanted}, or the result of a method with one, not {got}.")
    model.refuse_fantasies("be plotted")
    return model


def array(values: Tensor) -> np.ndarray:
    return values.detach().double().cpu().numpy()


class Section:
    """A grid along one or two of a model's inputs, with the others held at a point.

    Attributes:
        inputs: The indices of the inputs that vary.
        ticks: The grid's values along each of them.
        sites: The model's sites that lie in the section, as arrays.
        best: The result's recommendation, if there is one and it lies in the section.
    """

    def __init__(
        self,
        source: Any,
        space: Any,
        inputs: Sequence[int] | None,
        at: Any,
        kind: type[SimulationGP] = SimulationGP,
    ) -> None:
        self.model = model = read_model(source, kind)
        sites: Any = Rows._make(map(array, pool(model.rows)[0]))
        best, d = getattr(source, "x", None), sites.X.shape[-1]
        self.space = _own_space(model, sites.X, best) if space is None else as_space(space)
        if self.space.dim != d:
            raise ValueError(f"`space` has {self.space.dim} variables, but the model has {d}.")
        self.inputs = _read_inputs(inputs, self.space)
        self.ticks = [self._ticks(i) for i in self.inputs]
        if at is not None and len(self.inputs) == d:
            raise ValueError("`at` holds the inputs that are not drawn, and all are. Leave it out.")
        centre = self.space.snap((self.space.lower + self.space.upper) / 2)
        self._at = read_point(next(x for x in (at, best, centre) if x is not None), d)
        self.sites: Any = Rows._make(column[self.holds(sites.X)] for column in sites)
        self.best = best if best is not None and self.holds(best) else None

    @property
    def is_line(self) -> bool:
        return len(self.inputs) == 1

    def holds(self, X: np.ndarray) -> np.ndarray:
        """Whether each point of `X` is in the section."""
        held = np.delete(np.abs(X - self._at) <= 1e-6 * self.space.width, self.inputs, -1)
        inside = (self.space.lower <= X) & (self.space.upper >= X)
        return held.all(-1) & inside[..., self.inputs].all(-1)

    def evaluate(self, function: Callable[[Tensor], Tensor]) -> np.ndarray:
        """`function` of `n x 1 x d` points on the grid, rows upwards; NaN where infeasible."""
        grid = np.stack(np.meshgrid(*self.ticks), -1)
        X = np.broadcast_to(self._at, (*grid.shape[:-1], len(self._at))).copy()
        X[..., self.inputs] = grid
        feasible = self.space.contains(X)
        if not feasible.any():
            raise ValueError(f"No feasible point has the other inputs as in {self._at}. Move `at`.")
        points = self.model.rows.X.new_tensor(X[feasible]).unsqueeze(-2)
        with torch.no_grad():
            parts = [function(part).reshape(len(part)) for part in points.split(_CHUNK)]
        values = np.full(feasible.shape, np.nan)
        values[feasible] = array(torch.cat(parts))
        return values

    def frame(self, ax: Axes | None) -> Axes:
        """The axes to draw on, labelled with the inputs and with those that are held."""
        ax = axes_or_new(ax)
        for axis, i in zip((ax.xaxis, ax.yaxis), self.inputs, strict=False):
            axis.set_label_text(f"x[{i}]")
            if self.space.integer[i]:
                axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        held = [f"x[{i}] = {value:.4g}" for i, value in enumerate(self._at) if i not in self.inputs]
        if held:
            ax.set_title(", ".join(held[:4]) + (", …" if len(held) > 4 else ""), fontsize="medium")
        return ax

    def _ticks(self, i: int) -> np.ndarray:
        low, high, n = self.space.lower[i], self.space.upper[i], _POINTS[len(self.inputs)]
        ticks = np.linspace(low, high, n)
        return np.unique(ticks.round()) if self.space.integer[i] else ticks


def _own_space(model: SimulationGP, X: np.ndarray, best: np.ndarray | None) -> Space:
    """The model's lattice, or else the box of its sites; whole numbers if the result's are."""
    if (lattice := getattr(model, "lattice", None)) is None:
        integer = best is not None and best.dtype.kind == "i"
        return Space(list(zip(X.min(0), X.max(0), strict=True)), integer)

    def is_node(x: np.ndarray) -> bool:
        return bool(lattice.holds(torch.as_tensor(x[None], dtype=torch.float64)))

    bounds = list(zip(lattice.lower, lattice.upper, strict=True))
    return Space(bounds, True, None if lattice.cells is None else is_node)


def _read_inputs(inputs: Sequence[int] | None, space: Space) -> list[int]:
    varying = np.flatnonzero(space.upper > space.lower).tolist()
    if not varying:
        raise ValueError("The model has one site, so there is no range to draw. Give `space`.")
    chosen = varying if inputs is None else np.atleast_1d(inputs).tolist()
    if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"A plot shows one or two inputs, not {chosen}. Choose them, as in `inputs=(0, 1)`."
        )
    for i in chosen:
        check_choice("inputs entry", i, varying)
    return [int(i) for i in chosen]
