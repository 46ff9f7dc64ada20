"""BoTorch models of noisy simulations."""

from botorch_ext.models.stochastic import StochasticKrigingGP

__all__ = ["StochasticKrigingGP"]
