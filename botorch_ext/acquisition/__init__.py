"""Acquisition functions for noisy outputs: where to sample next."""

from botorch_ext.acquisition.improvement import (
    AugmentedExpectedImprovement,
    CompleteExpectedImprovement,
    LogAugmentedExpectedImprovement,
    LogCompleteExpectedImprovement,
    LogModifiedExpectedImprovement,
    LogPluginExpectedImprovement,
    LogReinterpolatedExpectedImprovement,
    ModifiedExpectedImprovement,
    PluginExpectedImprovement,
    ReinterpolatedExpectedImprovement,
)
from botorch_ext.acquisition.knowledge_gradient import (
    ApproximateKnowledgeGradient,
    LogApproximateKnowledgeGradient,
)
from botorch_ext.acquisition.quantile import (
    ExpectedQuantileImprovement,
    KrigingQuantile,
    LogExpectedQuantileImprovement,
)

__all__ = [
    "ApproximateKnowledgeGradient",
    "AugmentedExpectedImprovement",
    "CompleteExpectedImprovement",
    "ExpectedQuantileImprovement",
    "KrigingQuantile",
    "LogApproximateKnowledgeGradient",
    "LogAugmentedExpectedImprovement",
    "LogCompleteExpectedImprovement",
    "LogExpectedQuantileImprovement",
    "LogModifiedExpectedImprovement",
    "LogPluginExpectedImprovement",
    "LogReinterpolatedExpectedImprovement",
    "ModifiedExpectedImprovement",
    "PluginExpectedImprovement",
    "ReinterpolatedExpectedImprovement",
]
