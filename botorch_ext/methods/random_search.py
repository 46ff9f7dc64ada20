"""Random search: the baseline that every other method should beat."""

import math

import numpy as np

from botorch_ext.allocation import equal_allocation
from botorch_ext.checks import check_choice, check_count
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.methods.base import Method, Plan
from botorch_ext.methods.shared.design import MOST_SITES, require_room
from botorch_ext.methods.shared.recommending import Recommender
from botorch_ext.methods.shared.surrogate import Surrogate
from botorch_ext.run import Run, requests

_BATCHES = 10
_REFIT_GROWTH = 2.0  # the model only reports progress, so it can lag


class RandomSearch(Method):
    """Spread the budget evenly over a space-filling random design.

    Args:
        run: The run.
        replications: The replications at each site. By default the design has at most 300 sites,
            and a simulator that is said to be deterministic runs once at each.
        recommend: By the "posterior" mean of stochastic Kriging, or by the "sample" mean. The
            model assumes independent noise, so common random numbers imply "sample".
    """

    asks_ahead = True
    allows_common_random_numbers = True

    def __init__(
        self, run: Run, replications: int | None = None, recommend: str | None = None
    ) -> None:
        super().__init__(run)
        run.require_budget(2, "to compare two points")
        self._runs_once = replications is None and bool(run.declared)
        if replications is None:
            replications = math.ceil(run.budget / MOST_SITES)
        self.replications = check_count("replications", replications)
        choices = ["sample"] if run.common_random_numbers else ["posterior", "sample"]
        recommend = choices[0] if recommend is None else recommend
        check_choice("recommend", recommend, choices)
        self.surrogate = Surrogate(run, growth=_REFIT_GROWTH) if recommend == "posterior" else None
        self.sites = max(1, run.remaining // self.replications)
        if self.surrogate:
            require_room(run, self.sites, 'Raise `replications`, or set `recommend="sample"`')

    def batches(self) -> Plan:
        run = self.run
        X = run.space.sample(self.sites, run.rng)
        size = max(math.ceil(len(X) / _BATCHES), math.ceil(run.batch_size / self.replications))
        while self._runs_once and run.is_deterministic:
            if not len(X := run.unvisited(X)):
                return "deterministic"
            yield requests(X[: max(size, run.batch_size)], 1)
        counts = equal_allocation(np.zeros(len(X)), run.remaining)
        while True:
            # Sites near failures are passed over, and a further design takes up their budget.
            viable = np.flatnonzero(run.viable(X))
            chosen = viable[:size]
            yield requests(X[chosen], counts[chosen])
            X, counts = np.delete(X, chosen, 0), np.delete(counts, chosen)
            if len(viable) <= size:
                X = run.space.sample(max(4 * size, self.sites), run.rng)
                counts = np.full(len(X), self.replications)
            if self.surrogate and run.observations.count.any():
                self.surrogate.advance()

    def recommend(self, final: bool) -> Recommendation:
        return Recommender(self.run, self.surrogate).recommend(final)
