"""How Ax builds, runs and stores our models and criteria."""

from inspect import Parameter, Signature, signature
from typing import Any, NoReturn

from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import UnsupportedError
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.surrogate import Surrogate, submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.generators.torch_base import TorchOptConfig
from ax.storage.botorch_modular_registry import (
    register_acquisition,
    register_acquisition_function,
    register_model,
)
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_ext import acquisition, models
from botorch_ext.acquisition.base import KrigingCriterion
from botorch_ext.models.base import SimulationGP


def _exported(package: Any, base: type) -> tuple[Any, ...]:
    members = (getattr(package, name) for name in package.__all__)
    return tuple(kind for kind in members if isinstance(kind, type) and issubclass(kind, base))


MODELS = _exported(models, SimulationGP)
CRITERIA = _exported(acquisition, KrigingCriterion)

_FROM_AX = ("model", "X_baseline", "X_pending", "posterior_transform", "constraints", "ref_point")
_DATA = ("train_X", "train_Y", "train_Yvar", "input_transform", "outcome_transform", "space")
_NOT_OPTIONS = (*_FROM_AX, *_DATA, "train_stream", "stream", "maximize", "common")


def option_names(kind: type) -> list[str]:
    """The arguments of a model or a criterion that do not come from the experiment."""
    names = [*signature(kind).parameters]
    if issubclass(kind, KrigingCriterion):
        names += signature(KrigingCriterion).parameters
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
        ours = botorch_acqf_class in CRITERIA
        if ours and torch_opt_config.is_moo:
            _refuse("several objectives")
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
        del inputs["outcome_transform"]  # Ax passes None, and counts on having standardised
    if issubclass(kind, models.LatticeGMRF):
        inputs.update(space=_lattice_bounds(digest), input_transform=None)
    return inputs


def _lattice_bounds(digest: SearchSpaceDigest) -> list[tuple[float, float]]:
    for i, name in enumerate(digest.feature_names):
        values = digest.discrete_choices.get(i, ())
        if i not in digest.ordinal_features or any(value != round(value) for value in values):
            raise UnsupportedError(
                f"`LatticeGMRF` needs ordered integer parameters on a linear scale, and {name!r} "
                "is not one. Use `StochasticKrigingGP`."
            )
    return digest.bounds


def _register_criterion(kind: type[KrigingCriterion]) -> None:
    def criterion_inputs(**given: Any) -> dict[str, Any]:
        if given.pop("constraints", None) is not None:
            _refuse("outcome constraints")
        if given.pop("ref_point", None) is not None:
            _refuse("several objectives")
        return given

    # BoTorch passes on only the arguments that the signature names, and drops some silently.
    criterion_inputs.__signature__ = Signature(  # type: ignore[attr-defined]
        [Parameter(name, Parameter.KEYWORD_ONLY) for name in (*_FROM_AX, *option_names(kind))]
    )
    acqf_input_constructor(kind)(criterion_inputs)
    register_acquisition_function(kind)


def _refuse(what: str) -> NoReturn:
    raise UnsupportedError(
        f"This criterion cannot take {what}. Set `generation_strategy(model, criterion=None)`, "
        "which lets Ax choose one that can, and keeps the trials so far."
    )


register_acquisition(ReplicatingAcquisition)
for _model in MODELS:
    register_model(_model)
for _criterion in CRITERIA:
    _register_criterion(_criterion)
