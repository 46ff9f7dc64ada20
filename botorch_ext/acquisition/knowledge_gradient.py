"""The approximate knowledge gradient."""

import torch
from torch import Tensor

from botorch_ext.acquisition.base import NoiseAwareCriterion, View
from botorch_ext.acquisition.gaussian import log_knowledge_gradient


class ApproximateKnowledgeGradient(NoiseAwareCriterion):
    """How far one more observation is expected to improve the best posterior mean.

    For a minimum this is `min_i a_i - E min_i (a_i + b_i Z)` over the baseline and `x` itself, with
    `a_i = m(x_i)`, `b_i = c(x_i, x) / √(s²(x) + τ²)` and `Z` standard normal (Scott, Frazier and
    Powell, 2011; Picheny et al., 2013, 3.6). The expectation is exact; what is approximate is that
    only those points compete.

    Args:
        model: A model with a Gaussian posterior.
        noise_variance: `τ²`: a number, a function of `X`, or by default what the model expects.
        common: The keyword arguments of `KrigingCriterion`.

    Example:
        >>> criterion = ApproximateKnowledgeGradient(model, maximize=False)
        >>> x, _ = optimize_acqf(criterion, bounds, q=1, num_restarts=10, raw_samples=512)
    """

    _uses_covariance = True

    def _score(self, view: View) -> Tensor:
        x = view.x
        means = torch.column_stack([view.known.mean, x.mean])
        covariances = torch.column_stack([view.covariance, x.variance])
        total_sd = (x.variance + view.noise).sqrt().unsqueeze(-1)
        return log_knowledge_gradient(means, covariances / total_sd, 1e-6 * view.floor.sqrt())


class LogApproximateKnowledgeGradient(ApproximateKnowledgeGradient):
    """The logarithm of `ApproximateKnowledgeGradient`, computed in log space."""

    _log = True
