"""What a method sees of a run, and what it must answer."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from scipy.spatial import KDTree

from botorch_ext.observations import Observations, site_key
from botorch_ext.space import Space


class Request(NamedTuple):
    """Run the simulator `replications` times at `x`."""

    x: np.ndarray
    replications: int


class Recommendation(NamedTuple):
    """A method's answer, in the user's units and direction."""

    x: np.ndarray
    mean: float
    interval: tuple[float, float]
    model: Any = None
    details: Mapping[str, Any] | None = None


Batches = Generator[list[Request], None, str | None]


def requests(X: Iterable[np.ndarray], replications: Any) -> list[Request]:
    """Requests for the rows of `X`, with one count for all or one each."""
    points = list(X)
    counts = np.broadcast_to(replications, len(points))
    return [Request(x, int(count)) for x, count in zip(points, counts, strict=True) if count > 0]


def interval(mean: float, variance: float, dof: float) -> tuple[float, float]:
    """Student's 95% interval. With no degrees of freedom nothing is known of the error."""
    half = float(stats.t.ppf(0.975, dof) * np.sqrt(variance)) if dof > 0 else np.inf
    return mean - half, mean + half


@dataclass
class Run:
    """The state of a run. The optimiser keeps it up to date, and methods only read it.

    Attributes:
        space: Where to search.
        maximize: The direction.
        budget: The replications that may be spent.
        batch_size: The fewest replications worth asking for at once, to keep workers busy.
        common_random_numbers: Whether replication `i` uses the same stream at every site.
        rng: The method's only source of randomness.
        observations: All outputs so far, including any that the run started from.
        device: Where models compute.
        spent: The replications charged to the budget so far.
        pending: What has been asked for and not yet told, by `site_key`.
    """

    space: Space
    maximize: bool
    budget: int
    batch_size: int
    common_random_numbers: bool
    rng: np.random.Generator
    observations: Observations
    device: torch.device
    spent: int = 0
    pending: dict[bytes, Request] = field(default_factory=dict)

    @property
    def sign(self) -> float:
        """Multiplies outputs so that lower is better."""
        return -1.0 if self.maximize else 1.0

    @property
    def remaining(self) -> int:
        """The replications that may still be asked for."""
        waiting = sum(request.replications for request in self.pending.values())
        return max(0, self.budget - self.spent - waiting)

    def count_at(self, x: np.ndarray) -> int:
        """The replications at `x` so far, failed and pending ones included."""
        waiting = self.pending.get(site_key(x))
        return self.observations._attempts(x) + (waiting.replications if waiting else 0)

    def viable(self, X: np.ndarray) -> np.ndarray:
        """Whether the nearest simulated site to each row of `X` succeeds as often as it fails.

        Methods drop the other candidates, which steers them away from a region that keeps failing.
        If that would drop every row, none is dropped.
        """
        data = self.observations
        failing = data.failures > data.count
        if not failing.any() or not len(X):
            return np.ones(len(X), dtype=bool)
        width = self.space._width
        viable = ~failing[KDTree(data.X / width).query(X / width)[1]]
        return viable if viable.any() else ~viable

    def require_budget(self, needed: int, reason: str) -> None:
        """Refuse a budget below `needed`, less the replications that the run starts from."""
        needed -= self.observations.replications - self.spent
        if self.budget < needed:
            raise ValueError(
                f"`budget` = {self.budget} is too small: this method needs at least {needed} "
                f"replications, {reason}. Raise `budget`."
            )


class Algorithm(ABC):
    """A method. Its constructor takes the run and then its options, and checks them.

    A method must be deterministic given `run.rng` and the observations, because a journal is
    resumed by replaying it. It must also be able to start from observations that it did not ask
    for, which is how a finished run is extended.
    """

    # Whether `batches` may be advanced while earlier requests are pending.
    asks_ahead = False
    allows_common_random_numbers = False

    def __init__(self, run: Run) -> None:
        self.run = run

    @abstractmethod
    def batches(self) -> Batches:
        """Yield lists of requests, and return the reason if stopping short of the budget.

        Unless `asks_ahead`, each list has been answered in `run.observations` when the generator
        resumes; failed replications leave no output. An empty list waits for pending results.
        The optimiser cuts a list short at the budget, and then does not resume the generator.
        """

    @abstractmethod
    def recommend(self, final: bool) -> Recommendation:
        """The best point so far. At least one output has been observed.

        This is called after every batch, so it should be cheap unless `final`, and at any other
        time, so it must not change what `batches` does next.
        """


def best_sample_mean(run: Run) -> Recommendation:
    """The site with the best sample mean, and the interval of its own replications."""
    data = run.observations
    best = int(np.nanargmin(run.sign * data.mean))
    mean, count = float(data.mean[best]), data.count[best]
    return Recommendation(
        data.X[best], mean, interval(mean, data.variance[best] / count, count - 1)
    )
