"""How Ax builds, runs and stores our models and criteria."""

import copy
import math
import warnings
from inspect import Parameter, Signature, signature
from typing import Any

from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import AxWarning, UnsupportedError
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.surrogate import Surrogate, submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig, choose_botorch_acqf_class
from ax.generators.torch_base import TorchOptConfig
from ax.storage.botorch_modular_registry import (
    ACQUISITION_FUNCTION_REGISTRY,
    register_acquisition,
    register_acquisition_function,
    register_model,
)
from botorch.acquisition import AcquisitionFunction, AnalyticAcquisitionFunction
from botorch.acquisition.input_constructors import (
    ACQF_INPUT_CONSTRUCTOR_REGISTRY,
    acqf_input_constructor,
)
from botorch.models.model import Model
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_ext import acquisition, models
from botorch_ext.acquisition.base import KrigingCriterion
from botorch_ext.models.core.base import SimulationGP
from botorch_ext.models.intrinsic import drift_terms
from botorch_ext.models.kernels.brownian import read_order
from botorch_ext.models.kernels.trend import PolynomialBasis, monomials
from botorch_ext.models.stochastic import DEGREES


def _exported(package: Any, base: type) -> tuple[Any, ...]:
    members = (getattr(package, name) for name in package.__all__)
    return tuple(kind for kind in members if isinstance(kind, type) and issubclass(kind, base))


MODELS = _exported(models, SimulationGP)
CRITERIA = _exported(acquisition, KrigingCriterion)

_DEFAULT_CRITERIA = (
    acquisition.LogApproximateKnowledgeGradient,
    acquisition.LogAugmentedExpectedImprovement,
)
_FROM_AX = ("model", "X_baseline", "X_pending", "posterior_transform", "constraints", "ref_point")
_DATA = ("train_X", "train_Y", "train_Yvar", "input_transform", "outcome_transform", "space")
_UNUSED = (
    "region",
    "previous",
    "whole",
    "train_stream",
    "stream",
    "maximize",
    "objective_index",
    "likelihood",
    "mean_module",
)
_NOT_OPTIONS = (*_FROM_AX, *_DATA, *_UNUSED)
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def option_names(kind: type) -> list[str]:
    """The arguments of a model or a criterion that do not come from the experiment."""
    names = []
    for base in kind.__mro__:  # as far as a constructor passes its keywords on
        parameters = signature(base).parameters.values()
        names += [one.name for one in parameters if one.kind not in _VARIADIC]
        if all(one.kind is not Parameter.VAR_KEYWORD for one in parameters):
            break
    return [name for name in dict.fromkeys(names) if name not in _NOT_OPTIONS]


class ReplicatingAcquisition(Acquisition):
    """Ax's acquisition step, for an experiment in which an arm is worth running again."""

    def __init__(
        self,
        surrogate: Surrogate,
        search_space_digest: SearchSpaceDigest,
        torch_opt_config: TorchOptConfig,
        botorch_acqf_class: type | None,
        **settings: Any,
    ) -> None:
        ours = issubclass(botorch_acqf_class or object, KrigingCriterion)
        is_analytic = issubclass(botorch_acqf_class or object, AnalyticAcquisitionFunction)
        if is_analytic and not ours and torch_opt_config.outcome_constraints is not None:
            raise UnsupportedError(
                "BoTorch's analytic criteria would pass over the outcome constraints. Use a Monte "
                "Carlo criterion, or one from `botorch_ext.acquisition`."
            )
        if ours and torch_opt_config.is_moo:
            given, options = botorch_acqf_class, settings.pop("botorch_acqf_options", None)
            ours, botorch_acqf_class = (
                False,
                choose_botorch_acqf_class(
                    search_space_digest, torch_opt_config, surrogate.training_data
                ),
            )
            if given not in _DEFAULT_CRITERIA or options:
                warnings.warn(
                    f"The chosen criterion takes one objective, so {botorch_acqf_class.__name__} "
                    "replaces it and its options. Pass `criterion=None` to ask for that.",
                    AxWarning,
                    stacklevel=1,
                )
        super().__init__(
            surrogate, search_space_digest, torch_opt_config, botorch_acqf_class, **settings
        )
        if ours and self.X_pending is not None and torch_opt_config.pending_observations:
            # Ax lists a pending arm once, however many trials are running it.
            outcome = int(torch_opt_config.objective_weights.abs().sum(0).argmax())
            trials = torch_opt_config.pending_observations[outcome]
            counts = (trials.unsqueeze(-2) == self.X_pending).all(-1).sum(0)
            self.acqf.set_X_pending(self.X_pending.repeat_interleave(counts, 0))

    def optimize(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor, Tensor]:
        """As in Ax, except that a discrete search does not pass over the observed arms."""
        observed: Tensor | None = self.X_observed
        self.X_observed: Tensor | None = None
        try:
            return super().optimize(*args, **kwargs)
        finally:
            self.X_observed = observed


@submodel_input_constructor.register(SimulationGP)
def _model_inputs(
    kind: type[SimulationGP],
    model_config: ModelConfig,
    dataset: SupervisedDataset,
    search_space_digest: SearchSpaceDigest,
    surrogate: Surrogate,
) -> dict[str, Any]:
    digest = search_space_digest
    if digest.fidelity_features or digest.task_features:
        raise UnsupportedError(
            f"{kind.__name__} has no notion of fidelity or task parameters. Make them "
            "ordinary parameters, or use Ax's own generation strategy."
        )
    inputs = submodel_input_constructor[Model](
        kind,
        model_config=model_config,
        dataset=dataset,
        search_space_digest=digest,
        surrogate=surrogate,
    )
    if model_config.outcome_transform_classes is None:
        inputs.pop("outcome_transform", None)  # Ax passes None, and counts on having standardised
    if "covar_module" in model_config.model_options:  # each metric's model must fit its own
        inputs["covar_module"] = copy.deepcopy(inputs["covar_module"])
    if issubclass(kind, models.LatticeGMRF):
        inputs.update(space=_lattice_bounds(digest), input_transform=None)
    return inputs | _lower_trend(inputs)


def _lower_trend(inputs: dict[str, Any]) -> dict[str, Any]:
    """The trend to use until the trials so far can determine the one that was asked for."""
    X = inputs["train_X"].double().unique(dim=0)
    d, order = X.shape[-1], inputs.get("order", "auto")
    if inputs.get("trend") in DEGREES:
        name = "trend"
        ladder = [(k, monomials(d, n)) for k, n in DEGREES.items() if n <= DEGREES[inputs[name]]]
    elif not isinstance(order, str):
        name, wanted = "order", read_order(order, d)
        orders = [tuple(min(k, top) for k in wanted) for top in range(max(wanted) + 1)]
        ladder = [(k, drift_terms(k)) for k in orders]  # type: ignore[misc]
    else:
        return {}
    usable = [value for value, terms in ladder if PolynomialBasis(X, terms).is_determined_by(X)]
    if len(usable) == len(ladder):
        return {}
    warnings.warn(
        f"The arms so far cannot determine `{name}={inputs[name]!r}`, so the model has "
        f"`{name}={usable[-1]!r}` until they can. Raise `initialization_budget` to avoid that.",
        AxWarning,
        stacklevel=1,
    )
    return {name: usable[-1]}


def _lattice_bounds(digest: SearchSpaceDigest) -> list[tuple[float, float]]:
    for i, name in enumerate(digest.feature_names):
        values = digest.discrete_choices.get(i, ())
        if i not in digest.ordinal_features or any(value != round(value) for value in values):
            raise UnsupportedError(
                f"`LatticeGMRF` needs ordered integer parameters on a linear scale, and {name!r} "
                "is not one. Use `StochasticKrigingGP`."
            )
    return digest.bounds


def register_criterion(kind: type[AcquisitionFunction]) -> None:
    """Let Ax build and store a criterion. One of BoTorch's needs an input constructor."""
    if kind not in ACQF_INPUT_CONSTRUCTOR_REGISTRY:
        if not issubclass(kind, KrigingCriterion):
            raise TypeError(
                f"BoTorch cannot build {kind.__name__} from an experiment. Register a function "
                "for it with `botorch.acquisition.input_constructors.acqf_input_constructor`."
            )
        _register_inputs(kind)
    if kind not in ACQUISITION_FUNCTION_REGISTRY:
        register_acquisition_function(kind)


def _register_inputs(kind: type[KrigingCriterion]) -> None:
    def criterion_inputs(**given: Any) -> dict[str, Any]:
        if given.pop("ref_point", None) is not None:
            raise UnsupportedError(
                "This criterion takes one objective. Use `generation_strategy`, which then "
                "chooses another, and keeps the trials so far."
            )
        if (linear := given.pop("constraints_tuple", None)) is not None:
            given["constraints"] = _bounds(*linear)
        return given

    # BoTorch passes on only the arguments that the signature names, and drops some silently.
    names = (*_FROM_AX, "constraints_tuple", *option_names(kind))
    criterion_inputs.__signature__ = Signature(  # type: ignore[attr-defined]
        [Parameter(name, Parameter.KEYWORD_ONLY) for name in names]
    )
    acqf_input_constructor(kind)(criterion_inputs)


def _bounds(A: Tensor, b: Tensor) -> dict[tuple[float, ...], tuple[float, float]]:
    """`A y <= b` as a criterion's `constraints`. Two bounds on one sum make one interval."""
    bounds: dict[tuple[float, ...], tuple[float, float]] = {}
    for row, limit in zip(A.tolist(), b.flatten().tolist(), strict=True):
        lead = next(weight for weight in row if weight)
        key = tuple(weight / lead for weight in row)
        low, high = bounds.get(key, (-math.inf, math.inf))
        bounds[key] = (low, min(high, limit / lead)) if lead > 0 else (max(low, limit / lead), high)
    return bounds


register_acquisition(ReplicatingAcquisition)
for _model in MODELS:
    register_model(_model)
for _criterion in CRITERIA:
    register_criterion(_criterion)
