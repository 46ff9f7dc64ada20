"""The one transform of outputs in our generation strategy."""

from typing import Any

from ax.adapter.transforms.standardize_y import StandardizeY
from ax.core.optimization_config import OptimizationConfig
from ax.core.outcome_constraint import ScalarizedOutcomeConstraint
from ax.exceptions.core import UnsupportedError
from ax.storage.transform_registry import register_transform


class StandardizeForMonteCarlo(StandardizeY):
    """`StandardizeY` for Monte Carlo criteria, whose tolerances assume a scale of 1.

    Our criteria work in the user's units. So unless the config says `always`, this changes the
    outputs only if there are several objectives, for which ours are replaced.
    """

    def __init__(self, *args: Any, adapter: Any = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs, adapter=adapter)  # type: ignore[misc]
        if not self.config.get("always") and not adapter._experiment.is_moo_problem:
            self.Ymean, self.Ystd = dict.fromkeys(self.Ymean, 0.0), dict.fromkeys(self.Ystd, 1.0)

    def transform_optimization_config(
        self, optimization_config: OptimizationConfig, *args: Any, **kwargs: Any
    ) -> OptimizationConfig:
        for constraint in optimization_config.outcome_constraints:
            is_sum = len(constraint.metric_names) > 1
            if is_sum and not isinstance(constraint, ScalarizedOutcomeConstraint):
                raise UnsupportedError(
                    f"Ax would apply the bound of {constraint} to its first metric alone. Report "
                    "the sum as a metric of its own, and constrain that."
                )
        return super().transform_optimization_config(optimization_config, *args, **kwargs)


register_transform(StandardizeForMonteCarlo)
