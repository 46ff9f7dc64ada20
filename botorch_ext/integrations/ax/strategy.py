"""An Ax generation strategy on one of our models."""

from collections.abc import Collection, Mapping
from typing import Any

from ax.adapter.registry import MBM_X_trans
from ax.adapter.transforms.derelativize import Derelativize
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.utils import ModelConfig

from botorch_ext.acquisition.base import KrigingCriterion
from botorch_ext.checks import check_choice, check_count
from botorch_ext.integrations.ax.components import (
    CRITERIA,
    DEFAULT_CRITERION,
    MODELS,
    ReplicatingAcquisition,
    option_names,
)
from botorch_ext.integrations.ax.outputs import StandardizeForMonteCarlo
from botorch_ext.models import StochasticKrigingGP
from botorch_ext.models.core.base import SimulationGP


def generation_strategy(
    model: type[SimulationGP] = StochasticKrigingGP,
    criterion: type[KrigingCriterion] | None = DEFAULT_CRITERION,
    *,
    model_options: Mapping[str, Any] | None = None,
    criterion_options: Mapping[str, Any] | None = None,
    initialization_budget: int = 10,
    initialization_random_seed: int | None = None,
    torch_device: str | None = None,
) -> GenerationStrategy:
    """Ax's own start (the centre, then Sobol points), followed by `model` and `criterion`.

    Outputs are neither clipped nor warped, and an arm may be suggested again.

    Args:
        model: A class from `botorch_ext.models`.
        criterion: A class from `botorch_ext.acquisition`. With None, or if there are several
            objectives, Ax chooses a Monte Carlo criterion.
        model_options: Further arguments of `model`.
        criterion_options: Further arguments of `criterion`, in the units of the objective.
        initialization_budget: The number of trials before the model takes over.
        initialization_random_seed: Fixes the Sobol points.
        torch_device: Where the model computes.

    Example:
        >>> client.set_generation_strategy(generation_strategy(StochasticKrigingGP))
    """
    _check_class("model", model, MODELS, "a class from `botorch_ext.models`")
    _check_options("model_options", model_options, model)
    if criterion is not None:
        _check_class("criterion", criterion, CRITERIA, "None or a `botorch_ext.acquisition` class")
        _check_options("criterion_options", criterion_options, criterion)
    elif criterion_options:
        raise ValueError("`criterion_options` need a `criterion`. Name one, or leave them out.")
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
    node = strategy.nodes_by_name["MBM"]
    node.should_deduplicate = False
    # Ax's default would winsorise and warp the outputs, which changes their mean.
    settings = node.generator_specs[0].generator_kwargs
    outputs = {StandardizeForMonteCarlo.__name__: {"always": criterion is None}}
    settings.update(
        transforms=[*MBM_X_trans, Derelativize, StandardizeForMonteCarlo],
        transform_configs=(settings.get("transform_configs") or {}) | outputs,
        acquisition_class=ReplicatingAcquisition,
        botorch_acqf_options=dict(criterion_options or {}),
    )
    return strategy


def _check_class(name: str, given: Any, classes: Collection[type], wanted: str) -> None:
    if given not in classes:
        valid = ", ".join(kind.__name__ for kind in classes)
        raise TypeError(f"`{name}` must be {wanted}, not {given!r:.80}. Choose from: {valid}.")


def _check_options(name: str, options: Mapping[str, Any] | None, kind: type) -> None:
    for key in options or {}:
        check_choice(f"{name} key", key, option_names(kind))
