"""EGO for noisy outputs, with any criterion of Picheny, Wagner and Ginsbourger (2013)."""

import math
from statistics import NormalDist
from typing import Any

from botorch_ext import acquisition
from botorch_ext.acquisition.base import KrigingCriterion, NoiseAwareCriterion
from botorch_ext.checks import check_choice, check_count, check_number
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.methods.base import Method, Plan
from botorch_ext.methods.shared.candidates import CriterionSearch
from botorch_ext.methods.shared.design import (
    MAXIMIN,
    default_replications,
    first_design,
    read_design_size,
    require_room,
)
from botorch_ext.methods.shared.model_choice import ordinary
from botorch_ext.methods.shared.recommending import Recommender
from botorch_ext.methods.shared.surrogate import Surrogate
from botorch_ext.models.core.base import SimulationGP
from botorch_ext.run import Run, requests

# Each criterion's class, and its own options with their defaults.
_CRITERIA: dict[str, tuple[type[KrigingCriterion], dict[str, Any]]] = {
    "akg": (acquisition.LogApproximateKnowledgeGradient, {}),
    "aei": (acquisition.LogAugmentedExpectedImprovement, {"alpha": 1.0}),
    "eqi": (acquisition.LogExpectedQuantileImprovement, {"beta": 0.9}),
    "pi": (acquisition.LogPluginExpectedImprovement, {"plugin": "mean"}),
    "ri": (acquisition.LogReinterpolatedExpectedImprovement, {}),
    "mq": (acquisition.KrigingQuantile, {"beta": 0.1}),
}


class NoisyEgo(Method):
    """A design, and then one point at a time where a criterion is highest.

    Args:
        run: The run.
        criterion: "akg", "aei", "eqi", "pi", "ri" or "mq".
        alpha: For "aei".
        beta: For "eqi", "mq", and "pi" with `plugin="quantile"`.
        plugin: For "pi": "mean", "quantile" or "observed".
        noise_variance: The variance of one replication, if it is known and constant.
        kernel: The model's kernel.
        design_size: The number of sites in the first design.
        replications: The replications at each step. By default 1, or more for a large budget.
        candidates: See `CriterionSearch`.
        polish: See `CriterionSearch`.
    """

    def __init__(
        self,
        run: Run,
        criterion: str = "akg",
        alpha: float | None = None,
        beta: float | None = None,
        plugin: str | None = None,
        noise_variance: float | None = None,
        kernel: str = "matern52",
        design_size: int | None = None,
        replications: int | None = None,
        candidates: int | None = None,
        polish: bool = True,
    ) -> None:
        super().__init__(run)
        self.name = criterion
        self.own = _read_options(criterion, {"alpha": alpha, "beta": beta, "plugin": plugin})
        if replications is None:
            replications = default_replications(run)
        self.replications = check_count("replications", replications)
        steps = run.total // self.replications
        self.design_size = read_design_size(run, design_size, steps // 2)
        run.require_budget((self.design_size + 1) * self.replications, "for a design and a search")
        require_room(run, math.ceil(run.remaining / self.replications))
        if noise_variance is not None:
            noise_variance = check_number("noise_variance", noise_variance, 0, closed=True)
        self.search = CriterionSearch(run, candidates, polish)
        self.surrogate = Surrogate(run, ordinary(kernel), noise_variance=noise_variance)

    def batches(self) -> Plan:
        run = self.run
        yield from first_design(run, self.design_size, self.replications, MAXIMIN)
        while True:
            model, revisit = self.surrogate.advance(), self.name != "ri"
            X, _ = self.search.pick_batch(
                self._criterion, model, self.replications, revisit=revisit
            )
            if not len(X):
                return "exhausted"
            yield requests(X, self.replications)

    def recommend(self, final: bool) -> Recommendation:
        """The point that the criterion itself takes for the current best (section 5.1.1)."""
        caution = self.own.get("alpha", 0.0)
        if "beta" in self.own and self.name != "mq":
            caution = NormalDist().inv_cdf(self.own["beta"])
        by_sample = self.own.get("plugin") == "observed"
        # An optimistic quantile is a way to explore, and no ground for an answer.
        return Recommender(self.run, self.surrogate, by_sample, max(caution, 0.0)).recommend(final)

    def _criterion(self, model: SimulationGP) -> KrigingCriterion:
        kind, own = _CRITERIA[self.name][0], dict(self.own)
        if issubclass(kind, NoiseAwareCriterion):
            # EQI supposes that all that is left of the budget goes to the next point.
            left = self.run.remaining
            count = left if self.name == "eqi" else min(left, self.replications)
            own["noise_variance"] = lambda X: model.noise_variance(X) / count
        return kind(model, maximize=self.run.maximize, **own)


def _read_options(criterion: str, given: dict[str, Any]) -> dict[str, Any]:
    """The criterion's own options, checked now so that a slip does not waste the design."""
    check_choice("criterion", criterion, _CRITERIA)
    own = dict(_CRITERIA[criterion][1])
    if criterion == "pi" and given["plugin"] == "quantile":
        own["beta"] = 0.9
    for name, value in given.items():
        if value is not None and name not in own:
            raise ValueError(
                f'`{name}` does not apply to this criterion. `alpha` is for "aei", `plugin` for '
                '"pi", and `beta` for "eqi", "mq" and "pi" with `plugin="quantile"`.'
            )
        if value is not None:
            own[name] = value
    if "plugin" in own:
        check_choice("plugin", own["plugin"], ("mean", "quantile", "observed"))
    if "alpha" in own:
        check_number("alpha", own["alpha"])
    if "beta" in own:
        cautious = criterion == "eqi"
        check_number("beta", own["beta"], 0.5 if cautious else 0.0, 1.0, closed=cautious)
    return own
