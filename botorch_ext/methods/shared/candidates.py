"""Points to choose among, and the search for a criterion's maximum over them."""

import math
from collections.abc import Callable

import numpy as np
import torch

from botorch_ext.acquisition.base import KrigingCriterion
from botorch_ext.checks import check_count, check_flag
from botorch_ext.models.core.base import SimulationGP
from botorch_ext.run import Run
from botorch_ext.space import distinct_rows

_CANDIDATES_A_VARIABLE = 100
_POLISHING_STEPS = (0.3, 0.1, 0.03)  # the largest of each round, as a share of the box
_PARENTS = 16
_NEIGHBOURS = 256
_STEP_DECADES = 1.5  # from the longest step to the shortest
_SWITCHES = 0.3  # the chance that a step changes a category, if there are few
_INTEGER_STEP = 0.7  # the least standard deviation, at which about half the steps move
# In many dimensions a move in a few of them is the likeliest to improve: so many, or this share.
_MOVED, _MOVED_SHARE = 4, 0.3


def scatter(
    run: Run, centres: np.ndarray, sd: np.ndarray, moved: np.ndarray | int = 1
) -> np.ndarray:
    """The feasible points among normal steps from `centres`, with `sd` as a share of the box."""
    space = run.space
    steps = (
        moved
        * np.maximum(sd, _INTEGER_STEP * space.unit_step(centres))
        * run.rng.standard_normal(centres.shape)
    )
    X = space.shift(centres, steps)
    if (unordered := space.categories > 1).any():  # no category is nearer than another
        other = (
            centres + run.rng.integers(1, space.categories.clip(2), centres.shape)
        ) % space.categories.clip(1)
        switches = moved * (run.rng.random(centres.shape) < _SWITCHES / max(1, unordered.sum() / 2))
        X = np.where(unordered, np.where(switches, other, centres), X)
    X = space.admit(X)
    return X[run.viable(X)]


def neighbours(run: Run, parents: np.ndarray, largest_step: float) -> np.ndarray:
    """Feasible points around `parents`, more of them around the first, at many distances."""
    rng = run.rng
    centres = parents[(len(parents) * rng.random(_NEIGHBOURS) ** 2).astype(int)]
    sd = largest_step * 10 ** rng.uniform(-_STEP_DECADES, 0, (_NEIGHBOURS, 1))
    moved = rng.random(centres.shape) < max(_MOVED_SHARE, _MOVED / run.space.dim)
    return scatter(run, centres, sd, moved)


def along_axes(run: Run, x: np.ndarray, n: int) -> np.ndarray:
    """Up to `n` feasible points that differ from `x` in one variable, over its whole range.

    Where variables act much alone, a better basin lies that way, and random points would miss it.
    """
    space = run.space
    others = space.hypercube(n, run.rng)  # feasible ones may be costly, and one value is enough
    is_moved = run.rng.choice(np.flatnonzero(space.is_active(x)), (n, 1)) == np.arange(space.dim)
    X = space.admit(np.where(is_moved, others, x))
    return X[run.viable(X)]


class CriterionSearch:
    """Maximises a criterion over random candidates, and then around the best of them.

    It takes no gradients, so integer variables and a feasibility rule need no special care.

    Args:
        run: The run.
        candidates: The size of the Latin hypercube drawn at each step; by default 100 a variable.
        polish: Whether to search around the best candidates.
    """

    def __init__(self, run: Run, candidates: int | None, polish: bool) -> None:
        default = _CANDIDATES_A_VARIABLE * run.dim
        self.run = run
        self.candidates = check_count("candidates", default if candidates is None else candidates)
        self.steps = _POLISHING_STEPS if check_flag("polish", polish) else ()

    def pick_batch(
        self,
        make_criterion: Callable[[SimulationGP], KrigingCriterion],
        model: SimulationGP,
        replications: int,
        *,
        revisit: bool,
    ) -> tuple[np.ndarray, float]:
        """Points enough for the run's batch size, and the first one's value.

        Each is picked as if the `replications` at those before it had returned the posterior mean.
        """
        wanted = math.ceil(min(self.run.batch_size, self.run.remaining) / replications)
        picked, value = self.pick(make_criterion(model), revisit=revisit)
        last = picked
        while len(last) and len(picked) < wanted:
            with torch.no_grad():
                x = self.run.tensor(last)
                rows = (row.expand(replications, -1) for row in (x, model.posterior(x).mean))
                model = model.condition_on_observations(*rows)
            last, _ = self.pick(make_criterion(model), revisit=revisit, picked=picked)
            picked = np.vstack([picked, last])
        return picked, value

    def pick(
        self, criterion: KrigingCriterion, *, revisit: bool, picked: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """The best point, as a `1 x d` array, and its value.

        Unless `revisit`, it is neither a site nor among `picked`, so a finite space may have none.
        """
        run, data = self.run, self.run.observations
        taken = data.X if picked is None else np.vstack([data.X, picked])

        def admit(X: np.ndarray) -> np.ndarray:
            return X if revisit else distinct_rows(np.vstack([taken, X]))[len(taken) :]

        def score(X: np.ndarray) -> np.ndarray:
            with torch.no_grad():
                return criterion(run.tensor(X).unsqueeze(-2)).cpu().numpy()

        sites = data.X[run.has_output]
        X = admit(distinct_rows(np.vstack([sites, run.space.sample(self.candidates, run.rng)])))
        if not len(X):
            # More points than are taken must hold a new one, if there is any.
            X = admit(run.space.sample(2 * len(taken), run.rng).astype(float))
        if not len(X):
            return X, -math.inf
        X = X[run.viable(X)]
        values = score(X)
        # The peak beside the best site can be too narrow for any candidate to find.
        incumbent = data.X[[run.best_observed()]]
        for step in self.steps:
            parents = np.vstack([X[np.argsort(-values, kind="stable")[:_PARENTS]], incumbent])
            if len(near := admit(neighbours(run, parents, step))):
                X, values = np.vstack([X, near]), np.concatenate([values, score(near)])
        best = int(values.argmax())
        return X[[best]], float(values[best])
