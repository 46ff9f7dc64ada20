"""Acquisition functions for noisy outputs: where to sample next."""

from botorch_ext.acquisition.gap import optimality_gap
from botorch_ext.acquisition.global_improvement import (
    GlobalExpectedImprovement,
    LogGlobalExpectedImprovement,
)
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
from botorch_ext.acquisition.region import RegionKnowledgeGradient

__all__ = [
    "ApproximateKnowledgeGradient",
    "AugmentedExpectedImprovement",
    "CompleteExpectedImprovement",
    "ExpectedQuantileImprovement",
    "GlobalExpectedImprovement",
    "KrigingQuantile",
    "LogApproximateKnowledgeGradient",
    "LogAugmentedExpectedImprovement",
    "LogCompleteExpectedImprovement",
    "LogExpectedQuantileImprovement",
    "LogGlobalExpectedImprovement",
    "LogModifiedExpectedImprovement",
    "LogPluginExpectedImprovement",
    "LogReinterpolatedExpectedImprovement",
    "ModifiedExpectedImprovement",
    "PluginExpectedImprovement",
    "RegionKnowledgeGradient",
    "ReinterpolatedExpectedImprovement",
    "optimality_gap",
]
