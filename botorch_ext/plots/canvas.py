"""What the plots share: finding the model, and a line or a plane of points through its inputs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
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
from botorch_ext.space import Categorical, Space, as_space
from botorch_ext.space.variables import label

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
        inputs: Sequence[int | str] | None,
        at: Any,
        kind: type[SimulationGP] = SimulationGP,
    ) -> None:
        self.model = model = read_model(source, kind)
        sites: Any = Rows._make(map(array, pool(model.rows)[0]))
        d, own = sites.X.shape[-1], getattr(getattr(source, "observations", None), "space", None)
        best = getattr(source, "x", None)
        best = own.encode(best) if own is not None else best
        self.space = _own_space(model, sites.X, best, own) if space is None else as_space(space)
        if self.space.dim != d:
            raise ValueError(f"`space` has {self.space.dim} variables, but the model has {d}.")
        self.domain = self.space.domain.ready(sites.X)
        self.inputs = _read_inputs(inputs, self.space)
        self.ticks = [self._ticks(i) for i in self.inputs]
        if at is not None and len(self.inputs) == d:
            raise ValueError("`at` holds the inputs that are not drawn, and all are. Leave it out.")
        centre = self.domain.snap(self.domain.from_unit(np.full(d, 0.5)))
        self._at = self.space.encode(at) if at is not None else centre if best is None else best
        self.sites: Any = Rows._make(column[self.holds(sites.X)] for column in sites)
        self.best = best if best is not None and self.holds(best) else None

    @property
    def is_line(self) -> bool:
        return len(self.inputs) == 1

    def holds(self, X: np.ndarray) -> np.ndarray:
        """Whether each point of `X` is in the section."""
        held = np.delete(
            np.abs(self.domain.to_unit(X) - self.domain.to_unit(self._at)) <= 1e-6, self.inputs, -1
        )
        inside = (self.space.lower <= X) & (self.space.upper >= X)
        return held.all(-1) & inside[..., self.inputs].all(-1)

    def evaluate(self, function: Callable[[Tensor], Tensor]) -> np.ndarray:
        """`function` of `n x 1 x d` points on the grid, rows upwards; NaN where infeasible."""
        grid = np.stack(np.meshgrid(*self.ticks), -1)
        X = np.broadcast_to(self._at, (*grid.shape[:-1], len(self._at))).copy()
        X[..., self.inputs] = grid
        feasible = self.domain.contains(X)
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
        names = self.space.names or [f"x[{i}]" for i in range(self.space.dim)]
        for letter, axis, i in zip("xy", (ax.xaxis, ax.yaxis), self.inputs, strict=False):
            axis.set_label_text(names[i])
            variable = self.space.variables[i]
            if isinstance(variable, Categorical):
                axis.set_ticks(
                    range(len(variable.choices)), [str(label(c)) for c in variable.choices]
                )
            elif variable.log:
                ax.set(**{f"{letter}scale": "log"})
            elif self.space.integer[i]:
                axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        values = self.space.codec.to_json(self._at)
        values = [*values.values()] if self.space.names else values
        shown = [f"{v:.4g}" if isinstance(v, float) else v for v in values]
        held = [f"{names[i]} = {value}" for i, value in enumerate(shown) if i not in self.inputs]
        if held:
            ax.set_title(", ".join(held[:4]) + (", …" if len(held) > 4 else ""), fontsize="medium")
        return ax

    def _ticks(self, i: int) -> np.ndarray:
        space = np.geomspace if self.domain.log[i] else np.linspace
        X = np.tile(self.domain.box[0], (_POINTS[len(self.inputs)], 1))
        low, high = self.domain.box[:, i]
        X[:, i] = space(low, high, len(X))
        return np.unique(self.domain.snap(X)[:, i])


def _own_space(
    model: SimulationGP, X: np.ndarray, best: np.ndarray | None, own: Space | None
) -> Space:
    """The model's lattice, or else the result's variables over the range of the sites."""
    if (lattice := getattr(model, "lattice", None)) is None:
        if own is not None:
            ranges = zip(own.variables, X.min(0).tolist(), X.max(0).tolist(), strict=True)
            seen = [
                v if isinstance(v, Categorical) else replace(v, low=a, high=b) for v, a, b in ranges
            ]
            return Space(dict(zip(own.names, seen, strict=True)) if own.names else seen)
        integer = best is not None and best.dtype.kind == "i"
        return Space(list(zip(X.min(0), X.max(0), strict=True)), integer)

    def is_node(x: np.ndarray) -> bool:
        return bool(lattice.holds(torch.as_tensor(x[None], dtype=torch.float64)))

    bounds = list(zip(lattice.lower, lattice.upper, strict=True))
    return Space(bounds, True, None if lattice.cells is None else is_node)


def _read_inputs(inputs: Sequence[int | str] | None, space: Space) -> list[int]:
    varying = np.flatnonzero(space.upper > space.lower).tolist()
    if not varying:
        raise ValueError("The model has one site, so there is no range to draw. Give `space`.")
    chosen = varying if inputs is None else np.atleast_1d(np.array(inputs, dtype=object)).tolist()
    chosen = (
        [space.names.index(i) if i in (space.names or ()) else i for i in chosen]
        if space.names
        else chosen
    )
    if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"A plot shows one or two inputs, not {chosen}. Choose them, as in `inputs=(0, 1)`."
        )
    for i in chosen:
        check_choice(
            "inputs entry", i, [*varying, *(space.names[j] for j in varying if space.names)]
        )
    return [int(i) for i in chosen]
