"""The default method: stochastic Kriging and the knowledge gradient, sized to the budget."""

from typing import Any

import numpy as np
from torch import Tensor

from botorch_ext.checks import check_count
from botorch_ext.models import AdditiveGlobalLocalGP, StochasticKrigingGP
from botorch_ext.models.base import SimulationGP
from botorch_ext.models.main_effects import MainEffectsKernel
from botorch_ext.search.confirmation import Choice, discounted_recommendation
from botorch_ext.search.method import Method, Plan, Recommendation
from botorch_ext.search.run import Request, Run, requests
from botorch_ext.search.shortlist import Shortlist
from botorch_ext.search.surrogate import Surrogate

_DESIGN_SHARE = 0.25  # of the budget
_CONFIRMATION_SHARE = 0.08
_ROUNDS = 32  # more adapt sooner, and plan for longer
# A run of `_SMALL` replications has a site for each, and beyond that the sites grow by this power.
# More sites give a finer model and slower fits.
_SMALL, _GROWTH = 40, 0.38
_DESIGN_SITES, _SEARCH_SITES = 0.4, 0.75  # shares of the sites; some picks are old sites
_MOST_SITES = 800
_MOST_DENSE_SITES = 1000  # passed only if more sites are told, or asked for by an option


class Auto(Method):
    """A space-filling design, a search by knowledge gradient, and a check of the answer.

    Many sites with few replications each tell a model more than a few precise ones, so the number
    of sites grows with the budget for as long as the model stays quick.

    Args:
        run: The run.
        design_size: The number of sites in the first design.
        replications: The replications that the search spends on each point that it picks.
    """

    asks_ahead = True

    def __init__(
        self, run: Run, design_size: int | None = None, replications: int | None = None
    ) -> None:
        super().__init__(run)
        d, total = run.dim, run.total
        self.sites = min(
            total, _MOST_SITES, round(_SMALL * (total / _SMALL) ** _GROWTH * (d / 2) ** 0.25)
        )
        if design_size is None:
            design_size = max(d + 1, round(_DESIGN_SITES * self.sites))
        self.design_size = check_count("design_size", design_size, minimum=2)
        run.require_budget(self.design_size + 4, "for a design that spans the space and a search")
        self.design_replications = max(1, round(_DESIGN_SHARE * total / self.design_size))
        search = (1 - _DESIGN_SHARE) * total
        if replications is None:
            replications = max(1, round(search / (_SEARCH_SITES * self.sites)))
        self.replications = check_count("replications", replications)
        self.picks = max(1, round(search / self.replications / _ROUNDS))
        self.confirmation = max(1, round(_CONFIRMATION_SHARE * total))
        self.surrogate = Surrogate(run, _build_model, growth=1.3, options={"ftol": 1e-5})
        self._choice: Choice | None = None

    def batches(self) -> Plan:
        run = self.run
        yield from self._design()
        pool = run.space.sample(4096, run.rng)
        while True:
            spread = pool[run.rng.permutation(len(pool))[:512]]
            if run.sites < min(2, len(pool)):
                # There is nothing to model yet: results are pending, or replications have failed.
                X = spread[run.viable(spread)][: max(2, run.batch_size)]
                yield requests(X, min(2, self.design_replications))
            elif self.run.is_deterministic:
                batch = self._search_once_each(spread)
                if not batch and not run.pending:
                    return "deterministic"
                yield batch
            elif run.remaining > self.confirmation:
                yield self._search(spread)
            else:
                yield self._confirm(spread)

    def recommend(self, final: bool) -> Recommendation:
        return discounted_recommendation(self.surrogate, final, self._choice)

    def _confirm(self, spread: np.ndarray) -> list[Request]:
        """Fix the answer, and spend the rest on replications that had no part in choosing it."""
        if self._choice is None or not self._choice.stands(self.surrogate, final=False):
            shortlist = Shortlist(self.surrogate, spread)
            self._choice = Choice.make(self.surrogate, shortlist.X[shortlist.best_mean()])
        # In two parts, so that a choice which disappoints can be replaced.
        part = max((self.confirmation + 1) // 2, self.run.batch_size)
        return [Request(self._choice.x, part)]

    def _design(self) -> Plan:
        run = self.run
        missing = self.design_size - run.sites
        if missing <= 0:
            return None
        X = run.space.sample(missing, run.rng)
        # Second replications show whether there is any noise, before more are spent.
        paired = len(X) if self.design_replications > 1 else min(5, max(3, len(X) // 4))
        yield requests(X, 1 + (np.arange(len(X)) < min(paired, run.remaining - len(X) - 1)))
        if self.run.is_deterministic:
            return None
        X = X[run.viable(X)]
        if batch := requests(X, [self.design_replications - run.count_at(x) for x in X]):
            yield batch
        return None

    def _search(self, spread: np.ndarray) -> list[Request]:
        run, shortlist, batch = self.run, Shortlist(self.surrogate, spread), []
        wanted = max(self.picks * self.replications, run.batch_size)
        left = min(wanted, max(run.remaining - self.confirmation, run.batch_size))
        # Left free, the knowledge gradient samples far flanks to learn their slopes, and a model
        # that is too smooth is never put to the test at its own optimum. But that optimum may be
        # on the edge of a failing region, where tests are wasted.
        free = run.failing.any()
        while left > 0:
            replications = min(left, self.replications)
            i = shortlist.most_informative(replications, None if free else shortlist.contenders())
            shortlist.believe(i, replications)
            batch.append(Request(shortlist.X[i], replications))
            left -= replications
        return batch

    def _search_once_each(self, spread: np.ndarray) -> list[Request]:
        """New sites, one replication each; at the end, a second at the best to be sure of it."""
        run, data = self.run, self.run.observations
        room = min(round(1.5 * self.sites) - len(data) - len(run.pending), run.remaining - 1)
        batch = []
        if room > 0:
            shortlist = Shortlist(self.surrogate, spread)
            new = np.array([run.count_at(x) == 0 for x in shortlist.X])
            for _ in range(min(room, max(self.picks, run.batch_size), new.sum())):
                # With no noise to average out, the predicted optimum is worth every second look.
                i = shortlist.best_mean()
                i = i if new[i] and len(data) % 2 else shortlist.most_informative(1, allowed=new)
                shortlist.believe(i, 1)
                new[i] = False
                batch.append(Request(shortlist.X[i], 1))
            if not batch:
                batch = requests([x for x in spread if not run.count_at(x)][:room], 1)
        best = data.X[self.run.best_observed()]
        return batch or requests([best], 2 - run.count_at(best))


def _build_model(X: Tensor, Y: Any, **options: Any) -> SimulationGP:
    if len(X) > _MOST_DENSE_SITES:
        return AdditiveGlobalLocalGP(X, Y, **options)
    kernel = MainEffectsKernel(X.shape[-1])
    return StochasticKrigingGP(X, Y, covar_module=kernel, **options)
