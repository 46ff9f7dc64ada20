"""Picking several points before any of their outputs is known."""

import math

import torch
from torch import Tensor

from botorch_ext.acquisition.base import KrigingCriterion
from botorch_ext.acquisition.belief import Belief
from botorch_ext.acquisition.gaussian import log_expected_improvement
from botorch_ext.linalg.cholesky import whiten


def believe(covariance: Tensor, i: int, noise: Tensor) -> Tensor:
    """The covariance of some points once point `i` has been observed with the variance `noise`."""
    row = covariance[i]
    return covariance - torch.outer(row, row / (row[i].clamp_min(0) + noise))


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


def pick_by_improvement(
    belief: Belief, X: Tensor, q: int, replications: int | None, caution: float = 1.0
) -> list[int]:
    """What `pick_in_turn` gives, from one joint posterior.

    The criterion is `AugmentedExpectedImprovement(alpha=0)` for `replications` at each pick, or
    with None `ModifiedExpectedImprovement`, which takes the baseline and picks to be exact.
    `caution` multiplies every standard deviation.
    """
    joint = belief.joint(X.unsqueeze(0), within=True, to_baseline=replications is None)
    assert joint.within is not None
    mean, covariance, ranking = joint.mean[0], joint.within[0], belief.mean
    noise = torch.full_like(mean, 1e-12) * belief.scale
    if replications is not None:
        noise += belief.noise(X) / replications
    if joint.to_baseline is not None:
        explained = whiten(belief.baseline_factor, joint.to_baseline[0])
        covariance, ranking = covariance - explained @ explained.mT, belief.observed
    best, target = ranking.min(), belief.mean[ranking.argmin()]
    chosen: list[int] = []
    for _ in range(min(q, len(X))):
        variance = covariance.diagonal().clamp_min(1e-14 * belief.scale)
        value = log_expected_improvement(target - mean, caution * variance.sqrt())
        if replications is not None:
            total = variance + noise
            value += (variance / (total + (total * noise).sqrt())).log()  # 1 - τ / √(s² + τ²)
        value[chosen] = -math.inf
        chosen.append(i := int(value.argmax()))
        covariance = believe(covariance, i, noise[i])
        if mean[i] < best:
            best = target = mean[i]
    return chosen
