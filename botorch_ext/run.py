"""What a method sees of a run."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

from botorch_ext.objectives.goal import Aim, Goal
from botorch_ext.observations import BLOCK, Observations, site_key
from botorch_ext.outputs import size_of
from botorch_ext.settings import SETTINGS
from botorch_ext.space import Domain, distinct_rows
from botorch_ext.timeline import Drift, Timeline

_TIES = 8  # repeats that make a simulator of one or two values deterministic


class Request(NamedTuple):
    """Run the simulator `replications` times at `x`."""

    x: np.ndarray
    replications: int


class SharedBatch(list[Request]):
    """Requests at distinct sites, each of which runs on the first streams of its block."""

    def __init__(self, requests: Iterable[Request], blocks: Iterable[int]) -> None:
        super().__init__(requests)
        self.blocks = {site_key(x): int(block) for (x, _), block in zip(self, blocks, strict=True)}


def requests(X: Iterable[np.ndarray], replications: Any) -> list[Request]:
    """Requests for the rows of `X`, with one count for all or one each."""
    points = list(X)
    counts = np.broadcast_to(replications, len(points))
    return [Request(x, int(count)) for x, count in zip(points, counts, strict=True) if count > 0]


def as_aimed(observations: Observations, goal: Goal) -> Observations:
    """The view of a `goal`'s objective, at the sites that can estimate all of its statistics."""
    data = observations.needing(goal.statistics)
    return data if goal.objective is None else data.of(goal.objective)


@dataclass
class Run:
    """The state of a run. The optimiser keeps it up to date.

    Methods only read it, except that one which finds a drift may `take_out` that.

    Attributes:
        space: Where to search.
        starts: The user's `k x d` starting points.
        maximize: The direction.
        goal: The objective, its constraints and the tolerance.
        budget: The replications that may be spent.
        batch_size: The fewest replications worth asking for at once, to keep workers busy.
        common_random_numbers: Whether sites share streams: those of a `SharedBatch`, or else
            replication `i` has the same one at every site.
        rng: The method's only source of randomness.
        observations: All outputs so far, including any that the run started from, and less any
            drift. A new object replaces it whenever the estimate of the drift changes.
        device: Where models compute.
        declared: Whether the user says that the simulator is deterministic, if they say.
        presumed: Whether the choice of method says so.
        drew: Whether any replication has used its generator. None if nobody has watched.
        shares_blocks: Whether the method chooses the streams that its sites share.
        is_vectorized: Whether one call of the simulator runs many replications.
        caveat: Why the outputs can support no claim, if so.
        spent: The replications charged to the budget so far.
        pending: The tasks that have been asked for and not yet told, by `site_key`.
        timeline: The order of the replications, and any drift.
    """

    space: Domain
    starts: np.ndarray
    maximize: bool
    goal: Goal
    budget: int
    batch_size: int
    common_random_numbers: bool
    rng: np.random.Generator
    observations: Observations
    device: torch.device
    declared: bool | None = None
    presumed: bool = False
    drew: bool | None = None
    shares_blocks: bool = False
    is_vectorized: bool = False
    caveat: str | None = None
    spent: int = 0
    pending: Mapping[bytes, Sequence[Any]] = field(default_factory=dict)
    timeline: Timeline = field(default_factory=Timeline)
    _inside: np.ndarray | None = None

    @property
    def recorded(self) -> Observations:
        """The `observations` as they came: with any drift, and with no statistic."""
        recorded = self.timeline.recorded
        return self.observations.plain if recorded is None else recorded

    @property
    def sign(self) -> float:
        """Multiplies outputs so that lower is better."""
        return -1.0 if self.maximize else 1.0

    @property
    def waiting(self) -> int:
        """The replications that are pending."""
        return sum(task.size for tasks in self.pending.values() for task in tasks)

    @property
    def remaining(self) -> int:
        """The replications that may still be asked for."""
        return max(0, self.budget - self.spent - self.waiting)

    @property
    def total(self) -> int:
        """The replications that the run will end with, counting those that it starts from."""
        return self.observations.replications - self.spent + self.budget

    @property
    def grain(self) -> int:
        """The fewest replications worth running at a site.

        It makes a large batch, or the large budget of a vectorised run, buy replications and not
        more sites than a model can use. With a tolerance, the budget says little about the run.
        """
        grain = self.budget // SETTINGS.grains if self.is_vectorized else 1
        if self.goal.tolerance is not None:
            grain = min(grain, SETTINGS.tolerant_grain)
        return max(grain, self.fewest, -(-self.batch_size // SETTINGS.batch_sites))

    @property
    def fewest(self) -> int:
        """The replications that a site needs for the goal's statistics to mean anything."""
        if not (statistics := self.goal.statistics):
            return 1
        wanted = max(one.wanted(self._variation) for one in statistics)
        return min(wanted, self.budget // SETTINGS.fewest_sites)

    @property
    def worth(self) -> int:
        """The budget for a mean that would buy as many sites, which get two replications each."""
        return 2 * self.budget // max(2, self.fewest)

    @property
    def last_block(self) -> int:
        """The block of streams after which none has been used. Users' labels may be huge."""
        data = self.observations
        used = {label // BLOCK for x in data.X for label in data.returned_streams(x)}
        last = max(block for block in {0, *used} if block < 2**30)
        return last + self.waiting  # each may have a block of its own

    @property
    def dim(self) -> int:
        """The number of variables that are not fixed, and at least 1."""
        return max(1, int((self.space.box[1] > self.space.box[0]).sum()))

    @property
    def sites(self) -> int:
        """The number of sites of the space that have an output."""
        return int(self.has_output.sum())

    @property
    def has_output(self) -> np.ndarray:
        """Whether each site is in the space and has an output."""
        return (self.observations.count > 0) & self.inside

    @property
    def inside(self) -> np.ndarray:
        """Whether each site is in the space. Only those that the run started from may not be."""
        if self._inside is None:
            self._inside = self.space.contains(self.observations.X)
        return np.pad(
            self._inside, (0, len(self.observations) - len(self._inside)), constant_values=True
        )

    @property
    def places(self) -> np.ndarray:
        """The sites in coordinates in which distances can be compared."""
        return self.space.embed(self.observations.X)

    @property
    def failing(self) -> np.ndarray:
        """Whether each site fails more often than it succeeds."""
        return self.observations.failures > self.observations.count

    @property
    def is_noisy(self) -> bool:
        """Whether any output has varied at any site."""
        data = self.observations.plain
        return any(own.noisy.any() for own in [*map(data.of, data.outputs)] or [data])

    @property
    def is_deterministic(self) -> bool:
        """Whether there is evidence that there is no noise. Repeats that tie are not enough.

        The simulator must also have left its generator alone. As it may have a source of its own,
        the ties must be too many for a 0/1 output, or show three values.
        """
        data = self.observations
        if self.goal.statistics:  # which are of the noise
            return False
        if self.drew or self.declared is not None or self.is_noisy:
            return bool(self.declared) and not self.is_noisy
        repeated = data.count > 1
        if self.presumed:
            return bool(repeated.any())
        beyond_chance = (
            len(set(data.mean[repeated])) >= 3 or (data.count[repeated] - 1).sum() >= _TIES
        )
        return self.drew is False and bool(beyond_chance)

    @property
    def awaits_variation(self) -> bool:
        """Whether the simulator is random, although no repeat has shown it."""
        return bool(self.drew and not self.declared and not self.is_noisy)

    def add(
        self, x: np.ndarray, values: list[Any], failures: int, streams: list[int], is_early: bool
    ) -> None:
        """Charge for some replications. If one `is_early`, before any request, it has no time."""
        timeline, sizes = self.timeline, np.array([*map(size_of, values)], dtype=int)
        times = (self.spent + sizes.cumsum() - (sizes + 1) // 2).tolist()  # a summary's middle
        self.recorded.add(x, values, failures, streams)
        if timeline.recorded is not None:
            self.observations.add(x, timeline.steadied(values, times), failures, streams)
        if is_early:
            timeline.earlier = len(self.observations)
        elif values:
            timeline.note(x, len(self.recorded.entries(x)[0]) - len(values), times)
        self.spent += int(sizes.sum()) + failures

    def take_out(self, drifts: Mapping[Any, Drift]) -> None:
        """Make the `observations` those that were recorded, less these `drifts`."""
        timeline, recorded = self.timeline, self.recorded
        timeline.drifts, timeline.recorded = drifts, recorded if drifts else None
        data = timeline.without_drift(recorded) if drifts else recorded
        self.observations = as_aimed(data, self.goal)

    def about(self, output: Aim | None, sign: float = 1.0) -> "Run":
        """The run as it stands, if that `output` were the objective and had this `sign`."""
        return replace(self, observations=self.observations.of(output), maximize=sign < 0)

    def observed(self) -> np.ndarray:
        """The rows of the sites that have an output, less the failing ones if others are left."""
        seen = self.has_output
        sound = seen & ~self.failing
        return np.flatnonzero(sound if sound.any() else seen)

    def best_observed(self) -> int:
        """The row of the site with the best sample mean, among those that break limits least."""
        data, excess = self.observations, np.zeros(len(self.observations))
        for output, level, sign in self.goal.limits:
            own = (sign * (data.of(output).mean - level)).clip(0)
            excess += own / (np.nanmax(own) or 1.0)
        loss = np.where(self.inside, self.sign * data.mean, np.nan)
        return int(np.lexsort((loss, np.where(self.inside, excess, np.nan)))[0])

    def tensor(self, values: Any) -> torch.Tensor:
        """`values` as a model takes them."""
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)

    def count_at(self, x: np.ndarray) -> int:
        """The replications at `x` so far, failed and pending ones included."""
        waiting = sum(task.size for task in self.pending.get(site_key(x), ()))
        return self.observations.attempts(x) + waiting

    def viable(self, X: np.ndarray) -> np.ndarray:
        """Whether the nearest simulated site to each row of `X` succeeds as often as it fails.

        Methods drop the other candidates, which steers them away from a region that keeps failing.
        If that would drop every row, none is dropped.
        """
        failing = self.failing
        if not failing.any() or not len(X):
            return np.ones(len(X), dtype=bool)
        viable = ~failing[KDTree(self.places).query(self.space.embed(X))[1]]
        return viable if viable.any() else ~viable

    def unvisited(self, X: np.ndarray) -> np.ndarray:
        """The distinct rows of `X` that are viable and have never been simulated or asked for."""
        X = distinct_rows(X)
        X = X[self.viable(X)]
        return X[[not self.count_at(x) for x in X]]

    def _variation(self, output: str | None) -> float:
        """An output's squared coefficient of variation within sites, or 0 before it has any."""
        data = self.recorded.of(output)
        count, mean = data.count, np.nan_to_num(data.mean)
        if not (n := count.sum()):
            return 0.0
        with np.errstate(all="ignore"):
            found = np.nansum(data.variance * count) * n / (np.abs(mean) @ count) ** 2
        return float(found if np.isfinite(found) else n)

    def require_budget(self, needed: int, reason: str) -> None:
        """Refuse a budget below `needed`, less the replications that the run starts from."""
        needed -= self.observations.replications - self.spent
        if self.budget < needed:
            raise ValueError(
                f"`budget` = {self.budget} is too small: this method needs at least {needed} "
                f"replications, {reason}. Raise `budget`."
            )
