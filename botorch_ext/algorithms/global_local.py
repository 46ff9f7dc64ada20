"""What CGLO, PGLO and their baseline share: the design, the model, and the two criteria."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ext.acquisition.base import KrigingCriterion
from botorch_ext.acquisition.belief import Belief, form_belief
from botorch_ext.acquisition.gaussian import log_expected_improvement
from botorch_ext.acquisition.global_improvement import LogGlobalExpectedImprovement
from botorch_ext.algorithms.base import (
    Algorithm,
    Recommendation,
    Request,
    Run,
    best_sample_mean,
    requests,
)
from botorch_ext.algorithms.shortlist import neighbours
from botorch_ext.algorithms.surrogate import Surrogate
from botorch_ext.allocation import ocba
from botorch_ext.checks import check_choice, check_count, check_number
from botorch_ext.linalg.cholesky import whiten
from botorch_ext.models.additive import AdditiveGlobalLocalGP
from botorch_ext.models.regions import Regions
from botorch_ext.space import distinct_rows

Steps = Generator[list[Request], None, None]

_DESIGN_SHARE = 0.3  # of the budget
_MOST_SITES = 2000
_SITES_IN_A_REGION = 80  # on average, by the end of a run
_CROWDED = 600  # sites in one region, beyond which the regions are drawn anew
_POOL, _LOCAL_CANDIDATES = 2048, 96
_MOST_OUTLIERS = 0.05  # share of leave-one-out residuals beyond 3 standard deviations
_REFIT_GROWTH = 1.5


def count_or(name: str, value: Any, default: float, minimum: int = 1) -> int:
    """The option `name` as a count, with `default` for None."""
    return max(minimum, round(default)) if value is None else check_count(name, value, minimum)


def pick_in_turn(criterion: KrigingCriterion, X: Tensor, q: int) -> list[int]:
    """Up to `q` distinct rows of `X`, each the best when those before it are believed."""
    chosen: list[int] = []
    for _ in range(min(q, len(X))):
        criterion.set_X_pending(X[chosen])
        with torch.no_grad():
            value = criterion(X.unsqueeze(-2))
        value[chosen] = -math.inf
        chosen.append(int(value.argmax()))
    return chosen


def pick_by_modified_improvement(
    belief: Belief, X: Tensor, q: int, by_posterior: bool
) -> list[int]:
    """What `pick_in_turn` gives for `ModifiedExpectedImprovement`, from one joint posterior.

    With `by_posterior` the value to beat is the best posterior mean, as in reinterpolated EI. A
    lucky sample mean otherwise sets a low bar, and every pick lands on the same predicted peak.
    """
    joint = belief.joint(X.unsqueeze(0), within=True, to_baseline=True)
    assert joint.within is not None
    assert joint.to_baseline is not None
    explained = whiten(belief.baseline_factor, joint.to_baseline[0])
    mean, covariance = joint.mean[0], joint.within[0] - explained @ explained.mT
    ranking = belief.mean if by_posterior else belief.observed
    best, target = ranking.min(), belief.mean[ranking.argmin()]
    chosen: list[int] = []
    for _ in range(min(q, len(X))):
        variance = covariance.diagonal().clamp_min(1e-14 * belief.scale)
        value = log_expected_improvement(target - mean, variance.sqrt())
        value[chosen] = -math.inf
        chosen.append(i := int(value.argmax()))
        gain = covariance[i] / (variance[i] + 1e-12 * belief.scale)
        covariance = covariance - torch.outer(gain, covariance[i])
        if mean[i] < best:
            best = target = mean[i]
    return chosen


class AdditiveModelSearch(Algorithm):
    """A search that follows its run with an `AdditiveGlobalLocalGP` on lasting regions.

    Attributes:
        total: The replications that there will be in the end.
        sites: The sites that there would be if all of those went to new ones.
        dim: The number of variables that are not fixed.
    """

    def __init__(
        self,
        run: Run,
        replications: int | None,
        design_size: int | None,
        design_replications: int | None,
        num_regions: int | None,
        recommend: str,
    ) -> None:
        super().__init__(run)
        check_choice("recommend", recommend, ("posterior", "sample"))
        self.by_posterior = recommend == "posterior"
        self.dim = max(1, int((run.space.upper > run.space.lower).sum()))
        total = self.total = run.observations.replications + run.remaining
        usual = max(2, math.sqrt(total) / 7, total / _MOST_SITES)
        self.replications = count_or("replications", replications, usual)
        self.sites = max(1, total // self.replications)
        usual = max(2, self.replications / 2)
        self.design_replications = count_or("design_replications", design_replications, usual)
        usual = min(_MOST_SITES, _DESIGN_SHARE * total / self.design_replications)
        self.design_size = count_or("design_size", design_size, max(self.dim + 1, usual), 2)
        usual = min(max(3, self.sites / _SITES_IN_A_REGION), self.design_size / 4)
        self.num_regions = count_or("num_regions", num_regions, usual)
        if self.num_regions > self.design_size:
            raise ValueError(
                f"`num_regions` = {num_regions} is more than the {self.design_size} sites of the "
                "design. Lower it, or raise `design_size`."
            )
        self.surrogate = Surrogate(run, self._build, _REFIT_GROWTH)
        self._regions: Regions | None = None
        self._outliers: float | None = None

    def recommend(self, final: bool) -> Recommendation:
        if self.by_posterior:
            answer = self.surrogate.recommend(final)
        else:
            answer = best_sample_mean(self.run)
        checked = self._outliers is not None
        return answer._replace(details={"design_outliers": self._outliers} if checked else None)

    def model(self) -> AdditiveGlobalLocalGP:
        """The model of all outputs so far. Call this after every batch, to keep to the schedule."""
        model = self.surrogate.advance()
        assert isinstance(model, AdditiveGlobalLocalGP)
        self._regions = model._regions
        return model

    def require_design(self) -> None:
        """Refuse a budget that would leave nothing after the design."""
        needed = self.design_size * self.design_replications + 2 * self.replications
        self.run.require_budget(needed, "for the design and a search")

    def design(self) -> Steps:
        """Steps 1 and 2: a space-filling design, enlarged once if it fails cross-validation."""
        run, data = self.run, self.run.observations
        if (missing := self.design_size - int((data.count > 0).sum())) > 0:
            yield requests(run.space.sample(missing, run.rng), self.design_replications)
        while not data.count.any():
            yield requests(run.space.sample(self.design_size, run.rng), 1)
        residuals = self.model()._additive().standardized_residuals()
        self._outliers = float((residuals.abs() > 3).double().mean())
        more = min(self.design_size // 2, run.remaining // (4 * self.design_replications))
        if self._outliers > _MOST_OUTLIERS and more:
            X = run.space.sample(more, run.rng)
            yield requests(X[run.viable(X)], self.design_replications)

    def unvisited(self, X: np.ndarray) -> np.ndarray:
        """The distinct rows of `X` that are viable and have never been simulated."""
        X = distinct_rows(X)
        X = X[self.run.viable(X)]
        return X[[self.run.observations.index(x) is None for x in X]]

    def observed(self) -> np.ndarray:
        """The indices of the sites that have an output and are not among failures."""
        data = self.run.observations
        rows = np.flatnonzero(data.count > 0)
        return rows[self.run.viable(data.X[rows])]

    def noise(self, rows: np.ndarray) -> np.ndarray:
        """The model's variance of one replication at those sites: steadier than their own."""
        X = self.surrogate.tensor(self.run.observations.X[rows])
        return self.model().noise_variance(X)[:, 0].cpu().numpy()

    def ocba(self, rows: np.ndarray, budget: int) -> np.ndarray:
        """Equation (4.10): the further replications for each of those sites."""
        data, maximize = self.run.observations, self.run.maximize
        return ocba(data.mean[rows], self.noise(rows), data.count[rows], budget, maximize=maximize)

    def _build(self, X: Tensor, *statistics: Tensor, input_transform: Any) -> AdditiveGlobalLocalGP:
        options: dict[str, Any] = {"input_transform": input_transform}
        options["inducing_points"] = min(64, 12 * self.dim)
        if self._regions is None:
            if len(X) <= _CROWDED * self.num_regions / 2:
                options["num_regions"] = min(self.num_regions, len(X))
        elif self._regions(input_transform(X)).bincount().max() <= _CROWDED:
            options["partition"] = self._regions
        return AdditiveGlobalLocalGP.from_summary(X, *statistics, **options)


class Stages:
    """The global stage, which picks regions, and the choice of new points within a region.

    Args:
        search: The method that uses them.
        num_candidates: The size of a lasting, space-filling set of candidates for the global
            stage. With None, each region's best site stands for it.
        steepness: That of `GlobalExpectedImprovement`.
        q: The most points that the global stage will be asked for.
    """

    def __init__(
        self, search: AdditiveModelSearch, num_candidates: Any, steepness: Any, q: int = 1
    ) -> None:
        self.search, self.run, self.tensor = search, search.run, search.surrogate.tensor
        self._lasting = num_candidates is not None
        count = count_or("num_candidates", num_candidates, 10 * search.dim, minimum=q)
        if steepness is None:
            steepness = search.sites / (10 * count if self._lasting else 3 * search.num_regions)
        self.steepness = check_number("steepness", steepness, 0)
        self._spread = self.run.space.sample(count, self.run.rng).astype(float)
        self._pool = self.run.space.sample(_POOL, self.run.rng).astype(float)
        self._ranking: tuple[AdditiveGlobalLocalGP, np.ndarray, np.ndarray] | None = None

    def region(self, X: np.ndarray) -> np.ndarray:
        """The region of each row of `X`."""
        return self.search.model().region(self.tensor(X)).cpu().numpy()

    def sites_in(self, region: int) -> np.ndarray:
        """The indices of the observed sites in `region`, best posterior mean first."""
        rows, regions = self._ranked()
        return rows[regions == region]

    def promising(self, q: int = 1, points: float = 1) -> np.ndarray:
        """`q` candidates by sequential gEI, for searches that will add `points` sites each."""
        X = self._candidates()
        criterion = LogGlobalExpectedImprovement(
            self.search.model(), self.tensor(X), self.steepness, maximize=self.run.maximize
        )
        if self._lasting or q == 1:
            return X[np.resize(pick_in_turn(criterion, self.tensor(X), q), q)]
        # A candidate stands for a whole region, which may well deserve several searches. Each is
        # charged its artificial sites, at the rate at which the penalty falls in a crowded cell.
        with torch.no_grad():
            value = criterion(self.tensor(X).unsqueeze(-2)).cpu().numpy()
        claims = value[:, None] - np.arange(q) * points / self.steepness
        return X[(-claims).argsort(None, kind="stable")[:q] // q]

    def _candidates(self) -> np.ndarray:
        """The lasting set, if any, and the best site of each region that it misses."""
        X = self._spread[self.run.viable(self._spread)] if self._lasting else self._spread[:0]
        rows, regions = self._ranked()
        regions, first = np.unique(regions, return_index=True)
        best = rows[first[~np.isin(regions, self.region(X))]]
        return np.vstack([X, self.run.observations.X[best]])

    def _ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the observed sites, best posterior mean first, and their regions."""
        model = self.search.model()
        if self._ranking is None or self._ranking[0] is not model:
            rows = self.search.observed()
            X = model._inputs(self.tensor(self.run.observations.X[rows]))
            order = (self.run.sign * model._process().predict(X).mean).argsort(stable=True)
            self._ranking = model, rows[order.cpu().numpy()], model._regions(X[order]).cpu().numpy()
        return self._ranking[1:]

    def uniform(self, region: int) -> np.ndarray:
        """Local candidates that are spread over `region`."""
        inside = self._pool[self.region(self._pool) == region]
        return self.run.rng.permutation(inside)[:_LOCAL_CANDIDATES]

    def around(self, centre: np.ndarray) -> np.ndarray:
        """Local candidates that are normal about `centre`, at the global candidates' spacing."""
        space, unit = self.run.space, self._spread / self.run.space._width
        gaps = np.linalg.norm(unit[:, None] - unit, axis=-1)
        sd = gaps[gaps > 0].min(initial=1.0) * space._width
        sd = np.where(space.integer, np.maximum(sd, 0.7), sd)
        steps = self.run.rng.standard_normal((_LOCAL_CANDIDATES, space.dim))
        return space._admit(centre + sd * steps)

    def near_best(self, region: int) -> np.ndarray:
        """Local candidates at many distances from the region's best sites."""
        data, rows = self.run.observations, self.sites_in(region)
        if not len(rows):
            return data.X[rows]
        return neighbours(self.run, data.X[rows[:32]], 0.1)[:_LOCAL_CANDIDATES]

    def new_points(self, region: int, X: np.ndarray, q: int) -> np.ndarray:
        """Up to `q` of the candidates `X` in `region`, by sequential mEI (equation 5.10)."""
        X = self.search.unvisited(X[self.region(X) == region])
        rows = self.sites_in(region)
        baseline = self.run.observations.X[rows if len(rows) else self.search.observed()[:1]]
        if not len(X):
            return X
        belief = form_belief(self.search.model(), self.tensor(baseline), None, self.run.sign)
        return X[pick_by_modified_improvement(belief, self.tensor(X), q, self.search.by_posterior)]
