"""The models that the published sequential methods choose among."""

from typing import Any

import torch
from torch import Tensor

from botorch_ext.checks import check_choice
from botorch_ext.methods.shared.surrogate import Build
from botorch_ext.models.core.kriging import DenseKrigingGP
from botorch_ext.models.intrinsic import IntrinsicKrigingGP, drift_terms, first_order
from botorch_ext.models.kernels import STATIONARY_KERNELS, stationary_kernel
from botorch_ext.models.kernels.trend import PolynomialBasis
from botorch_ext.models.stochastic import StochasticKrigingGP
from botorch_ext.run import Run


def ordinary(kernel: str) -> Build:
    """Stochastic Kriging with a constant trend and the named kernel."""
    check_choice("kernel", kernel, STATIONARY_KERNELS)

    def construct(X: Tensor, rows: Any, **options: Any) -> DenseKrigingGP:
        # A surrogate's inputs are in the unit cube, and its outputs are standardised.
        covariance = stationary_kernel(
            kernel, X.new_ones(options["input_transform"](X).shape[-1]), X.new_ones(())
        )
        return StochasticKrigingGP(X, rows, covar_module=covariance, **options)

    return construct


def intrinsic(order: Any, run: Run, design_size: int) -> Build:
    """Intrinsic Kriging, if a design of this size can determine its drift."""
    terms = drift_terms(first_order(order, run.space.dim))
    if (run.space.categories > 1).any() and order != 0:
        raise ValueError("Categories have no order for a drift to follow. Leave `order` out.")

    def determined(X: Tensor) -> bool:
        return PolynomialBasis(X, terms).is_determined_by(X)

    if not determined(torch.as_tensor(run.space.sample(design_size, 0), dtype=torch.float64)):
        raise ValueError(
            f"A design of {design_size} sites in this space cannot determine the drift of `order` "
            f"= {order!r}, which has {len(terms)} terms. Raise `design_size`, or lower `order`."
        )

    def construct(X: Tensor, rows: Any, **options: Any) -> DenseKrigingGP:
        # Part of the design may be pending or have failed, and an answer is due all the same.
        return IntrinsicKrigingGP(X, rows, order=order if determined(X) else 0, **options)

    return construct
