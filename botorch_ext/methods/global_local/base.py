"""What CGLO, PGLO and their baseline share: their sizes, their design and their model."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from botorch_ext.checks import count_or
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.methods.base import Method, Plan, Trait
from botorch_ext.methods.shared.design import first_design
from botorch_ext.methods.shared.recommending import Recommender
from botorch_ext.methods.shared.surrogate import Surrogate
from botorch_ext.models.additive import AdditiveGlobalLocalGP
from botorch_ext.models.kernels.regions import Regions
from botorch_ext.run import Run, requests

_DESIGN_SHARE = 0.3  # of the budget
_MOST_SITES = 2000
_SITES_A_ROOT = 7  # sites over the root of the budget: more search finer, each with more noise
_SITES_IN_A_REGION = 80  # on average, by the end of a run
_CROWDED = 600  # sites in one region, beyond which the regions are drawn anew
_INDUCING_A_VARIABLE, _MOST_INDUCING = 12, 64  # more follow the trend closer, in slower fits
_MOST_OUTLIERS = 0.05  # share of leave-one-out residuals beyond 3 standard deviations
_REFIT_GROWTH = 1.5


class AdditiveModelSearch(Method):
    """A search that follows its run with an `AdditiveGlobalLocalGP` on lasting regions.

    Args:
        run: The run.
        replications: `r_min`, for each new site.
        design_size: `n₀`, the sites of the first design.
        design_replications: The replications at each of those.
        num_regions: The number of regions.
        recommend: By the "posterior" mean, or by the "sample" mean.

    Attributes:
        sites: The sites that there would be if the whole budget went to new ones.
    """

    # Its regions and polls need an order, and a poll along an axis cannot keep an equality.
    refuses = Method.refuses | {Trait.CATEGORIES, Trait.EQUALITIES}

    def __init__(
        self,
        run: Run,
        replications: int | None = None,
        design_size: int | None = None,
        design_replications: int | None = None,
        num_regions: int | None = None,
        recommend: str = "posterior",
    ) -> None:
        super().__init__(run)
        total = run.total
        self.replications = count_or("replications", replications, self.replications_for(run))
        self.sites = max(1, total // self.replications)
        usual = max(2, self.replications / 2)
        self.design_replications = count_or("design_replications", design_replications, usual)
        usual = min(_MOST_SITES, _DESIGN_SHARE * total / self.design_replications)
        self.design_size = count_or("design_size", design_size, max(run.dim + 1, usual), 2)
        self.design_spacing = self.design_size ** (-1 / run.dim)
        usual = min(max(3, self.sites / _SITES_IN_A_REGION), self.design_size / 4)
        self.num_regions = count_or("num_regions", num_regions, usual)
        if self.num_regions > self.design_size:
            raise ValueError(
                f"`num_regions` = {num_regions} is more than the {self.design_size} sites of the "
                "design. Lower it, or raise `design_size`."
            )
        self.surrogate = Surrogate(run, self._build, _REFIT_GROWTH)
        self.recommender = Recommender.named(recommend, run, self.surrogate)
        self._regions: Regions | None = None
        self._outliers: float | None = None

    @staticmethod
    def replications_for(run: Run) -> float:
        """The default of `replications`."""
        return max(2, math.sqrt(run.total) / _SITES_A_ROOT, run.total / _MOST_SITES)

    def recommend(self, final: bool) -> Recommendation:
        answer = self.recommender.recommend(final)
        checked = self._outliers is not None
        return answer._replace(details={"design_outliers": self._outliers} if checked else None)

    def model(self) -> AdditiveGlobalLocalGP:
        """The model of all outputs so far. Call this after every batch, to keep to the schedule."""
        model = self.surrogate.advance()
        assert isinstance(model, AdditiveGlobalLocalGP)
        self._regions = model.regions
        return model

    def require_design(self) -> None:
        """Refuse a budget that would leave nothing after the design."""
        needed = self.design_size * self.design_replications + 2 * self.replications
        self.run.require_budget(needed, "for the design and a search")

    def design(self) -> Plan:
        """Steps 1 and 2: a space-filling design, enlarged once if it fails cross-validation."""
        run = self.run
        yield from first_design(run, self.design_size, self.design_replications)
        residuals = self.model().additive_process().standardized_residuals()
        self._outliers = float((residuals.abs() > 3).double().mean())
        more = min(self.design_size // 2, run.remaining // (4 * self.design_replications))
        if self._outliers > _MOST_OUTLIERS and more:
            X = run.space.sample(more, run.rng)
            yield requests(X[run.viable(X)], self.design_replications)
        return None

    def ocba(self, rows: np.ndarray, budget: int) -> np.ndarray:
        """Equation (4.10): the further replications for each of those sites."""
        self.model()
        return self.surrogate.ocba(rows, budget)

    def _build(self, X: Tensor, *data: Any, input_transform: Any) -> AdditiveGlobalLocalGP:
        options: dict[str, Any] = {"input_transform": input_transform, "estimation": "two-stage"}
        options["inducing_points"] = min(_MOST_INDUCING, _INDUCING_A_VARIABLE * self.run.dim)
        if self._regions is None:
            if len(X) <= _CROWDED * self.num_regions / 2:
                options["num_regions"] = min(self.num_regions, len(X))
        elif self._regions(input_transform(X)).bincount().max() <= _CROWDED:
            options["partition"] = self._regions
        return AdditiveGlobalLocalGP(X, *data, **options)
