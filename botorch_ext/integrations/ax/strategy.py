"""An Ax generation strategy on one of our models."""

from collections.abc import Mapping
from typing import Any

from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage.botorch_modular_registry import register_model
from botorch.acquisition import AcquisitionFunction
from botorch.utils.types import DEFAULT

from botorch_ext.acquisition import LogApproximateKnowledgeGradient, LogAugmentedExpectedImprovement
from botorch_ext.acquisition.base import KrigingCriterion
from botorch_ext.checks import check_choice, check_count
from botorch_ext.integrations.ax.components import (
    MODELS,
    ReplicatingAcquisition,
    option_names,
    register_criterion,
)
from botorch_ext.integrations.ax.model import ExperimentGP
from botorch_ext.integrations.ax.outputs import TRANSFORMS, StandardizeForMonteCarlo
from botorch_ext.integrations.ax.stopping import ToleranceStoppingStrategy, WithinTolerance
from botorch_ext.models import StochasticKrigingGP
from botorch_ext.models.core.base import SimulationGP


def generation_strategy(
    model: type[SimulationGP] | Any = DEFAULT,
    criterion: type[AcquisitionFunction] | Any | None = DEFAULT,
    *,
    model_options: Mapping[str, Any] | None = None,
    criterion_options: Mapping[str, Any] | None = None,
    initialization_budget: int = 10,
    initialization_random_seed: int | None = None,
    torch_device: str | None = None,
    tolerance: float | ToleranceStoppingStrategy | None = None,
) -> GenerationStrategy:
    """Ax's own start (the centre, then Sobol points), followed by `model` and `criterion`.

    If no model, criterion or option of either is given, they are `TrustRegionGP` on the whole space
    and `LogAugmentedExpectedImprovement`. Otherwise the one that is not named is
    `StochasticKrigingGP` or `LogApproximateKnowledgeGradient`.

    An arm may be suggested again. No output is clipped, and only the means of arms that are far
    worse than all the others are warped.

    Args:
        model: A class from `botorch_ext.models`, or a subclass of one.
        criterion: A class from `botorch_ext.acquisition` or from BoTorch. With None, or if ours
            meets several objectives, Ax chooses a Monte Carlo criterion.
        model_options: Further arguments of `model`.
        criterion_options: Further arguments of `criterion`. Ours take the objective's units, and
            BoTorch's standardised ones.
        initialization_budget: The number of trials before the model takes over.
        initialization_random_seed: Fixes the Sobol points.
        torch_device: Where the model computes.
        tolerance: A `ToleranceStoppingStrategy`, or its first argument. Once that is met,
            `get_next_trials` raises Ax's `OptimizationShouldStop`.

    Returns:
        A strategy for `Client.set_generation_strategy`.

    Example:
        >>> client.set_generation_strategy(generation_strategy())
    """
    if model is DEFAULT and criterion is DEFAULT and not (model_options or criterion_options):
        model, criterion = ExperimentGP, LogAugmentedExpectedImprovement
    model = StochasticKrigingGP if model is DEFAULT else model
    criterion = LogApproximateKnowledgeGradient if criterion is DEFAULT else criterion
    if not isinstance(model, type) or not issubclass(model, MODELS):
        raise TypeError(
            f"`model` must be a class from `botorch_ext.models` or a subclass, not {model!r:.80}. "
            f"Choose from: {', '.join(kind.__name__ for kind in MODELS)}."
        )
    register_model(model)
    _check_options("model_options", model_options, model)
    if criterion is not None:
        if not isinstance(criterion, type) or not issubclass(criterion, AcquisitionFunction):
            raise TypeError(
                "`criterion` must be None or a `botorch_ext.acquisition` class, or one of "
                f"BoTorch's acquisition functions, not {criterion!r:.80}."
            )
        register_criterion(criterion)
    elif criterion_options:
        raise ValueError("`criterion_options` need a `criterion`. Name one, or leave them out.")
    is_ours = criterion is not None and issubclass(criterion, KrigingCriterion)
    if criterion is not None and is_ours:  # BoTorch checks the options of its own
        _check_options("criterion_options", criterion_options, criterion)
    if tolerance is not None and not isinstance(tolerance, ToleranceStoppingStrategy):
        tolerance = ToleranceStoppingStrategy(tolerance)
    strategy = choose_generation_strategy(
        GenerationStrategyDispatchStruct(
            method="custom",
            initialization_budget=check_count("initialization_budget", initialization_budget, 0),
            initialization_random_seed=initialization_random_seed,
            torch_device=torch_device,
        ),
        ModelConfig(model, model_options=dict(model_options or {}), name=model.__name__),
        criterion,
    )
    *start, node = strategy.nodes_by_name.values()
    settings = node.generator_specs[0].generator_kwargs
    outputs = {StandardizeForMonteCarlo.__name__: {"always": not is_ours}}
    settings.update(
        transforms=[*TRANSFORMS],
        transform_configs=(settings.get("transform_configs") or {}) | outputs,
        acquisition_class=ReplicatingAcquisition,
        botorch_acqf_options=dict(criterion_options or {}),
    )
    search = GenerationNode(
        node.name,
        node.generator_specs,
        pausing_criteria=None if tolerance is None else [WithinTolerance(tolerance)],
        suggested_experiment_status=node.suggested_experiment_status,
    )
    return GenerationStrategy(nodes=[*start, search], name=strategy.name)


def _check_options(name: str, options: Mapping[str, Any] | None, kind: type) -> None:
    for key in options or {}:
        check_choice(f"{name} key", key, option_names(kind))
