"""What EGO and its descendants share: a first design, and the search for a criterion's maximum."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial.distance import pdist

from botorch_ext.acquisition.base import KrigingCriterion
from botorch_ext.algorithms.base import Batches, Run, requests
from botorch_ext.algorithms.shortlist import neighbours
from botorch_ext.checks import check_count, check_flag
from botorch_ext.models.kriging import MAX_SITES
from botorch_ext.space import Space, distinct_rows

# By default a run has about this many sites at most, which keeps every step quick.
MOST_SITES = 300
_DESIGNS_TRIED = 10
_POLISHING_STEPS = (0.3, 0.1, 0.03)  # the largest of each round, as a share of the box
_PARENTS = 16


def free_variables(space: Space) -> int:
    """The number of variables that are not fixed, and at least 1."""
    return max(1, int((space.upper > space.lower).sum()))


def whole_budget(run: Run) -> int:
    """The replications that the run will end with, counting those that it starts from."""
    return run.observations.replications + run.remaining


def default_replications(run: Run) -> int:
    """The fewest replications a step that spend the budget in `MOST_SITES` steps."""
    return max(1, math.ceil(whole_budget(run) / MOST_SITES))


def read_design_size(run: Run, design_size: int | None, sites: int) -> int:
    """By default 10 a variable (Loeppky et al., 2009), but at most half of the run's `sites`."""
    if design_size is None:
        d = free_variables(run.space)
        design_size = max(d + 1, min(10 * d, sites // 2))
    return check_count("design_size", design_size, minimum=2)


def require_room(run: Run, sites: int, option: str) -> None:
    """Refuse a plan with more sites than a dense model takes."""
    if min(len(run.observations) + sites, run.space._box_size) > MAX_SITES:
        raise ValueError(
            f"This run could reach {len(run.observations) + sites:,} sites, and the model is "
            f"limited to {MAX_SITES:,}. Raise `{option}`, or lower `budget`."
        )


def maximin_design(space: Space, n: int, rng: np.random.Generator) -> np.ndarray:
    """Of a few Latin hypercubes, the one whose closest pair is furthest apart."""
    designs = [space.sample(n, rng) for _ in range(_DESIGNS_TRIED)]
    return max(designs, key=lambda X: (len(X), pdist(X / space._width).min(initial=np.inf)))


def untried(run: Run, X: np.ndarray) -> np.ndarray:
    """The rows of `X` that have never been simulated."""
    return _without(X, run.observations.X)


def first_design(run: Run, size: int, replications: int) -> Batches:
    """Bring the run to `size` sites."""
    missing = size - int((run.observations.count > 0).sum())
    if missing > 0 and len(X := untried(run, maximin_design(run.space, missing, run.rng))):
        yield requests(X, replications)
    return (yield from replace_failures(run, replications))


def replace_failures(run: Run, replications: int) -> Batches:
    """Try further sites until two have outputs, which is the least that a model can plan from."""
    while (found := (run.observations.count > 0).sum()) < 2:
        X = run.space.sample(64, run.rng)
        new = untried(run, X)
        if found and not len(new):
            break
        X = new if len(new) else X
        yield requests(X[run.viable(X)][: max(2, run.batch_size // replications)], replications)
    return None


class CriterionSearch:
    """Maximises a criterion over random candidates, and then around the best of them.

    It takes no gradients, so integer variables and a feasibility rule need no special care.

    Args:
        run: The run.
        candidates: The size of the Latin hypercube drawn at each step; by default 100 a variable.
        polish: Whether to search around the best candidates.
    """

    def __init__(self, run: Run, candidates: int | None, polish: bool) -> None:
        default = 100 * free_variables(run.space)
        self.run = run
        self.candidates = check_count("candidates", default if candidates is None else candidates)
        self.steps = _POLISHING_STEPS if check_flag("polish", polish) else ()

    def pick(
        self, criterion: KrigingCriterion, wanted: int = 1, *, revisit: bool
    ) -> tuple[np.ndarray, float]:
        """Up to `wanted` points, each believing those before it, and the first one's value.

        Unless `revisit`, the points are new, so a finite space may have none left.
        """
        picked, values = np.empty((0, self.run.space.dim)), []

        def score(X: np.ndarray) -> np.ndarray:
            with torch.no_grad():
                return criterion(self._tensor(X).unsqueeze(-2)).cpu().numpy()

        def admit(X: np.ndarray) -> np.ndarray:
            return X if revisit else untried(self.run, _without(X, picked))

        for _ in range(wanted):
            if (found := self._maximize(score, admit)) is None:
                break
            picked = np.vstack([picked, found[0]])
            values.append(found[1])
            criterion.set_X_pending(self._tensor(picked))
        return picked, values[0] if values else -math.inf

    def _maximize(
        self, score: Callable[[np.ndarray], np.ndarray], admit: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, float] | None:
        run, data = self.run, self.run.observations
        sites = data.X[data.count > 0]
        X = admit(distinct_rows(np.vstack([sites, run.space.sample(self.candidates, run.rng)])))
        if not len(X):
            # More points than have been tried must hold a new one, if there is any.
            X = admit(run.space.sample(2 * len(data) + run.batch_size, run.rng).astype(float))
        if not len(X):
            return None
        X = X[run.viable(X)]
        values = score(X)
        # The peak beside the best site can be too narrow for any candidate to find.
        incumbent = data.X[[int(np.nanargmin(run.sign * data.mean))]]
        for step in self.steps:
            parents = np.vstack([X[np.argsort(-values, kind="stable")[:_PARENTS]], incumbent])
            if len(near := admit(neighbours(run, parents, step))):
                X, values = np.vstack([X, near]), np.concatenate([values, score(near)])
        best = int(np.nan_to_num(values, nan=-np.inf).argmax())
        return X[best], float(values[best])

    def _tensor(self, X: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(X, dtype=torch.float64, device=self.run.device)


def _without(X: np.ndarray, rows: np.ndarray) -> np.ndarray:
    # Few rows share even a first coordinate, so only those are compared in full.
    seen = np.isin(X[:, 0], rows[:, 0])
    seen[seen] = (X[seen, None] == rows).all(-1).any(-1)
    return X[~seen]
