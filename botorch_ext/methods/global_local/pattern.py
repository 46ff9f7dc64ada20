"""Compass search (Torczon, 1997), with several searches sharing each batch."""

from typing import Any

import numpy as np

from botorch_ext.checks import check_number
from botorch_ext.methods.shared.surrogate import moments
from botorch_ext.models.core.base import SimulationGP
from botorch_ext.run import Request, Run, requests
from botorch_ext.space import distinct_rows

POLLS_A_SEARCH = 10  # the fewest that the budget must allow before a further search is added


def read_meshes(mesh: Any, min_mesh: Any, usual: float, halvings: int) -> tuple[float, float]:
    """The first and the last mesh size, as shares of each variable's range."""
    first = check_number("mesh", usual if mesh is None else mesh, 0, 1)
    last = first / 2**halvings if min_mesh is None else check_number("min_mesh", min_mesh, 0, first)
    return first, last


class PatternSearch:
    """Polls both ways along every axis, moves to the best point, and else halves its mesh.

    Attributes:
        x: The present point.
        mesh: The step, as a share of each variable's range. An integer's is at least 1.
        visited: The points that have been polled, and the start.
    """

    def __init__(self, run: Run, start: np.ndarray, mesh: float) -> None:
        self.run, self.x, self.mesh = run, start.astype(float), mesh
        self.visited = self.x[None]
        self._polled = self.visited

    def poll(self) -> np.ndarray:
        """The feasible neighbours of `x`, which `move` will compare with it."""
        space = self.run.space
        unit = space.unit_step(self.x)
        step = np.where(
            unit > 0, unit * np.maximum(1, (self.mesh / unit.clip(1e-300)).round()), self.mesh
        )
        X = space.snap(space.shift(self.x, np.vstack([np.diag(step), -np.diag(step)])))
        # A step back must give the very same site, whatever the rounding.
        apart = (np.abs(space.to_unit(X)[:, None] - space.to_unit(self.visited)) / step).max(-1)
        X = np.where(apart.min(-1, keepdims=True) < 1e-6, self.visited[apart.argmin(-1)], X)
        X = space.admit(X)
        # A step beyond a bound lands on `x`, which by rounding could for ever beat itself.
        self._polled = distinct_rows(np.vstack([self.x, X[self.run.viable(X)]]))
        self.visited = distinct_rows(np.vstack([self.visited, self._polled]))
        return self._polled[1:]

    def move(self, model: SimulationGP | None = None) -> None:
        """Act on the polled points' sample means, or the `model`'s. One with no output is worst."""
        data = self.run.observations
        loss = np.r_[self.run.sign * data.mean, np.nan][data.rows(self._polled)]
        if model is not None:
            loss = np.where(np.isnan(loss), loss, self.run.sign * moments(model, self._polled)[0])
        if best := int(np.nan_to_num(loss, nan=np.inf).argmin()):
            self.x = self._polled[best]
        else:
            self.mesh /= 2


def poll_together(run: Run, searches: list[PatternSearch], replications: int) -> list[Request]:
    """One batch of all the searches' new points, so that the workers run them side by side."""
    X = distinct_rows(np.vstack([search.poll() for search in searches]))
    return requests([x for x in X if run.observations.index(x) is None], replications)
