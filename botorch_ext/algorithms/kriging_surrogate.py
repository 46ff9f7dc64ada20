"""The models that the published sequential methods choose among."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from botorch_ext.algorithms.base import Run
from botorch_ext.algorithms.surrogate import Surrogate
from botorch_ext.checks import check_choice
from botorch_ext.models.base import SimulationGP
from botorch_ext.models.data import Rows, Summary
from botorch_ext.models.intrinsic import IntrinsicKrigingGP, drift_terms, first_order
from botorch_ext.models.kernels import STATIONARY_KERNELS, stationary_kernel
from botorch_ext.models.kriging import DenseKrigingGP
from botorch_ext.models.stochastic import StochasticKrigingGP
from botorch_ext.models.trend import PolynomialBasis

# Takes a model's three data arguments and an `input_transform`.
Constructor = Callable[..., DenseKrigingGP]


def ordinary(kernel: str) -> Constructor:
    """Stochastic Kriging with a constant trend and the named kernel."""
    check_choice("kernel", kernel, STATIONARY_KERNELS)

    def construct(X: Tensor, Y: Any, Yvar: Tensor | None = None, **options: Any) -> DenseKrigingGP:
        # A surrogate's inputs are in the unit cube, and its outputs are standardised.
        covariance = stationary_kernel(kernel, X.new_ones(X.shape[-1]), X.new_ones(()))
        return StochasticKrigingGP(X, Y, Yvar, covariance, **options)

    return construct


def intrinsic(order: Any, run: Run, design_size: int) -> Constructor:
    """Intrinsic Kriging, if a design of this size can determine its drift."""
    terms = drift_terms(first_order(order, run.space.dim))

    def determined(X: Tensor) -> bool:
        return PolynomialBasis(X, terms).is_determined_by(X)

    if not determined(torch.as_tensor(run.space.sample(design_size, 0), dtype=torch.float64)):
        raise ValueError(
            f"A design of {design_size} sites in this space cannot determine the drift of `order` "
            f"= {order!r}, which has {len(terms)} terms. Raise `design_size`, or lower `order`."
        )

    def construct(X: Tensor, Y: Any, Yvar: Tensor | None = None, **options: Any) -> DenseKrigingGP:
        # Part of the design may be pending or have failed, and an answer is due all the same.
        return IntrinsicKrigingGP(X, Y, Yvar, order if determined(X) else 0, **options)

    return construct


class KrigingSurrogate(Surrogate):
    """A surrogate whose noise may be known, and which can be refitted on demand.

    Args:
        run: The run to follow.
        construct: Makes the model.
        noise_variance: The known variance of one replication, or None to learn it.
    """

    def __init__(
        self, run: Run, construct: Constructor, noise_variance: float | None = None
    ) -> None:
        super().__init__(run, self._build, growth=1.1)
        self._construct, self._noise_variance = construct, noise_variance

    @property
    def is_fresh(self) -> bool:
        """Whether the parameters that were last planned with have seen every output."""
        last = self._last_fit
        return last is not None and last.replications == self.run.observations.replications

    def refit(self) -> SimulationGP:
        """`advance`, with a fit whether or not one is due."""
        self._last_fit = self._state(refit=True)
        return self._last_fit.model

    def _build(self, X: Tensor, *statistics: Tensor, **options: Any) -> SimulationGP:
        if self._noise_variance is None:
            return self._construct(X, Summary(*statistics), **options)
        rows = self._known_rows()
        model = self._construct(X, rows.mean.unsqueeze(-1), rows.known.unsqueeze(-1), **options)
        return model._with_rows(rows)  # which, unlike `train_Yvar`, keeps the counts

    def _update(self) -> SimulationGP:
        if self._noise_variance is None:
            return super()._update()
        assert self._last_fit is not None
        return self._last_fit.model._with_rows(self._known_rows())

    def _known_rows(self) -> Rows:
        X, mean, _, count = self._summary()
        assert self._noise_variance is not None
        return Rows(X, mean, count, torch.zeros_like(mean), self._noise_variance / count)
