"""The one way in which the layers above the models read a posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from torch import Tensor

from botorch_ext.linalg.process import Prediction, Process


@dataclass(frozen=True)
class Reader:
    """A `Process` at points in the user's units, with `shift + scale *` its solver's outputs.

    It skips BoTorch's posterior objects, and so can reuse its work on a set of points.
    """

    process: Process
    inputs: Callable[[Tensor], Tensor]
    replication_noise: Callable[[Tensor], Tensor]
    shift: Any = 0.0
    scale: Any = 1.0

    @cached_property
    def _square(self) -> Any:
        return self.scale**2

    def predict(self, X: Tensor) -> Prediction:
        own = self.process.predict(self.inputs(X))
        return Prediction(self.shift + self.scale * own.mean, self._square * own.variance, own)

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        return self._square * self.process.covariance(a.factors, b.factors)

    def noise(self, X: Tensor) -> Tensor:
        """The `... x n` variances of one replication at `X`."""
        return self._square * self.replication_noise(X)

    def times(self, factor: Any, plus: Any = 0.0) -> Self:
        """A reader of `plus + factor *` the outputs."""
        return replace(self, shift=plus + factor * self.shift, scale=factor * self.scale)

    def standardised(self, sign: float = 1.0) -> Self:
        """A reader in the solver's own units, times `sign`."""
        return replace(self, shift=0.0, scale=sign)
