"""Several outputs, or a batch of data sets, as one BoTorch model."""

# BoTorch's base classes disagree with each other about their methods' signatures.
# mypy: disable-error-code="override"

import copy
from collections.abc import Callable, Sequence
from inspect import Parameter, signature
from typing import Any, NoReturn, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from botorch_ext.models.core.modes import FixedTransforms
from botorch_ext.models.core.posterior import IndependentOutputs, Normal, Prior
from botorch_ext.models.core.splitting import Layout, check_outputs, select_outputs, split_arguments
from botorch_ext.models.data.transforms import is_affine
from botorch_ext.models.fit.validation import LeaveOneOut
from botorch_ext.models.noise.likelihood import SimulationLikelihood


class ModelBatch(FixedTransforms, BatchedMultiOutputGPyTorchModel, GP, FantasizeMixin):  # type: ignore[misc]
    """Independent models of one class, which answer with the shapes of a `SingleTaskGP`.

    Each member pools its own rows and has its own parameters, noise curve and transforms.

    Attributes:
        members: The models, by their place in the batch and then by output.
    """

    # BoTorch would take a batch here for the leading dimensions of every parameter.
    _aug_batch_shape = torch.Size()

    def __init__(
        self, members: Sequence[Any], layout: Layout, curved: OutcomeTransform | None = None
    ) -> None:
        """`curved` is the outcome transform of all members together, unless it is affine."""
        GP.__init__(self)
        self.members: Any = torch.nn.ModuleList(members)
        self.layout, self._num_outputs, self._curved = layout, layout.outputs, curved
        levels = _Stacked([member.likelihood.noise_covar for member in members], layout)
        self.likelihood = SimulationLikelihood.around(levels)
        self.train(members[0].training)

    @classmethod
    def build(cls, kind: Any, *args: Any, **kwargs: Any) -> Self:
        """Models of the class `kind`, from arguments with several outputs or a batch."""
        bound = signature(kind.__init__).bind(None, *args, **kwargs)
        arguments: dict[str, Any] = {}
        for name, value in list(bound.arguments.items())[1:]:
            is_rest = bound.signature.parameters[name].kind is Parameter.VAR_KEYWORD
            arguments |= value if is_rest else {name: value}
        layout, shares = split_arguments(arguments)
        members, curved = [kind(**share) for share in shares], arguments.get("outcome_transform")
        if not isinstance(curved, OutcomeTransform) or is_affine(curved):
            return cls(members, layout)
        X, Y, *_ = arguments.values()
        curved.train()(Y, X=X)
        return cls(members, layout, curved)

    # Prediction

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """As for one model, at `... x batch x q x d` points. A noise tensor is `... x q x m`."""
        if self.training:
            self.eval()
        layout, outputs = self.layout, self._outputs("output_indices", output_indices)
        noises: Sequence[bool | Tensor] = [observation_noise] * len(self.members)
        if isinstance(observation_noise, Tensor):
            noises = layout.split_columns("observation_noise", observation_noise)
        given = list(zip(self.members, layout.split(X, 2), noises, strict=True))
        normals = []
        for output in outputs:
            parts = [m.distribution(x, noise) for m, x, noise in given[output :: layout.outputs]]
            normals.append(_join(parts, Layout(layout.batch, 1)) if layout.batch else parts[0])
        posterior: Posterior = GPyTorchPosterior(
            normals[0] if len(normals) == 1 else IndependentOutputs.from_independent_mvns(normals)
        )
        if self._curved is not None:
            curved = self._curved if output_indices is None else self._curved_for(outputs)
            posterior = curved.untransform_posterior(posterior, X=X)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def noise_variance(self, X: Tensor) -> Tensor:
        """The `... x n x m` variances of one replication, in the user's units."""
        parts = zip(self.members, self.layout.split(X, 2), strict=True)
        return torch.cat(self.layout.join([m.noise_variance(x) for m, x in parts], 2), -1)

    def noise_correlation(self, X: Tensor) -> Tensor:
        """As for one model, with several outputs as the last batch dimension: `... x m x n x n`."""
        if not hasattr(self.members[0], "noise_correlation"):
            raise UnsupportedError("Only a model with `train_stream` has a noise correlation.")
        parts = zip(self.members, self.layout.split(X, 2), strict=True)
        return self.layout.stack([m.noise_correlation(x) for m, x in parts], 2)

    def leave_one_out(self, whole_sites: bool = False) -> LeaveOneOut:
        """As for one model, with a column for each output."""
        held = [member.leave_one_out(whole_sites) for member in self.members]
        self._check_alike([part.X for part in held])
        spare = (None,) * len(self.layout.batch)
        X, *columns = (
            self.layout.join([part[spare] for part in field], 2)
            for field in zip(*held, strict=True)
        )
        return LeaveOneOut(X[0], *(torch.cat(column, -1) for column in columns))

    def __call__(self, X: Tensor) -> Normal:
        """As in GPyTorch, with several outputs as the last batch dimension."""
        if self.training:
            return self.forward(X)
        parts = zip(self.members, self.layout.split_stacked(X, 2), strict=True)
        normals = [member(points) for member, points in parts]
        joined = _join(normals, self.layout)
        joined.noise = lambda: self.layout.stack([normal.noise() for normal in normals], 1)
        return joined

    def forward(self, X: Tensor) -> Prior:
        """The members' priors at their sites. The log likelihood is the sum of theirs."""
        (sites,), layout = self.train_inputs, self.layout
        shares = self._own_shares(X, 2)
        if torch.equal(X, sites):
            shares = [member.train_inputs[0] for member in self.members]
        priors = [member.forward(x) for member, x in zip(self.members, shares, strict=True)]

        def covariance() -> Tensor:
            self._check_alike([prior.mean for prior in priors])
            return layout.gather([prior.covariance_matrix for prior in priors])

        def evidence(targets: Tensor) -> Tensor:
            parts = zip(priors, targets.reshape(len(priors), -1), strict=True)
            return torch.stack(
                [prior.plus(prior.noise()).log_prob(y[: len(prior.mean)]) for prior, y in parts]
            ).sum()

        mean = layout.gather(_padded([prior.mean for prior in priors], 0))
        joined = Prior.deferred(mean, covariance)
        joined.noise = lambda: layout.gather(_padded([prior.noise() for prior in priors], 0))
        joined.evidence = evidence
        return joined

    # Other data

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """As for one model, with `... x batch x n x m` outputs and variances."""
        layout = self.layout
        columns: list[Any] = [layout.split(X, 2), layout.split_columns("Y", Y)]
        columns += [] if noise is None else [layout.split_columns("noise", noise)]
        if all(column[0].shape[:-2] == (1,) * len(layout.batch) for column in columns):
            # Each member gets plain rows, and so can be fitted again.
            columns = [[part.flatten(end_dim=-2) for part in column] for column in columns]
        shares = zip(*columns, strict=True)
        parts = zip(self.members, shares, strict=True)
        members = [member.condition_on_observations(*share) for member, share in parts]
        return type(self)(members, layout, copy.deepcopy(self._curved))

    def subset_output(self, idcs: list[int]) -> Any:
        """A copy with only these outputs. One output of one data set is an ordinary model."""
        outputs, (batch, m) = self._outputs("idcs", idcs), self.layout
        starts = range(0, len(self.members), m)
        members = [copy.deepcopy(self.members[start + j]) for start in starts for j in outputs]
        if len(outputs) == 1 and not batch:
            return members[0]
        curved = None if self._curved is None else self._curved_for(outputs)
        return type(self)(members, Layout(batch, len(outputs)), curved)

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """Replace the sites or their means, laid out as `train_inputs` and `train_targets` are."""
        self._check_alike([member.train_targets for member in self.members])
        given = (inputs[0] if isinstance(inputs, tuple | list) else inputs, 2), (targets, 1)
        columns = [
            [None] * len(self.members) if values is None else self._own_shares(values, dims)
            for values, dims in given
        ]
        for member, X, y in zip(self.members, *columns, strict=True):
            member.set_train_data(X, y, strict)

    def _own_shares(self, values: Tensor, event_dims: int) -> list[Tensor]:
        parts = self.layout.split_stacked(values, event_dims)
        return [part.reshape(part.shape[-event_dims:]) for part in parts]

    # Fitting

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        closure: Callable[..., Any] | None = None,
        optimizer_kwargs: dict[str, Any] | None = None,
        **settings: Any,
    ) -> MarginalLogLikelihood:
        """Fit each member in turn, with an equal share of `timeout_sec`."""
        given = dict(optimizer_kwargs or {})
        if closure is not None or given.keys() & {"parameters", "bounds"}:
            # These speak of the whole model, so one search must see all of it.
            optimizer = settings.pop("optimizer", fit_gpytorch_mll_scipy)
            settings = {name: value for name, value in settings.items() if value is not None}
            optimizer(mll.train(), closure=closure, **given, **settings)
            return mll.eval()
        if given.get("timeout_sec") is not None:
            given["timeout_sec"] /= len(self.members)
        for member in self.members:
            own = type(mll)(member.likelihood, member)
            member.custom_fit(own, optimizer_kwargs=given, **settings)
        return mll.eval()

    def compute_custom_loss(self, mll: MarginalLogLikelihood) -> Tensor:
        """The sum of the members' losses, for BoTorch's own optimisers."""
        losses = [m.compute_custom_loss(type(mll)(m.likelihood, m)) for m in self.members]
        return torch.stack(losses).sum()

    # Views for BoTorch and GPyTorch

    @property
    def batch_shape(self) -> torch.Size:
        """That of the data, and of any fantasies."""
        return torch.broadcast_shapes(self.layout.batch, self.members[0].batch_shape)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The members' sites. One that has fewer than the others repeats its last."""
        return (self._stack([member.train_inputs[0] for member in self.members], 2),)

    @property
    def train_targets(self) -> Tensor:
        """The transformed means at `train_inputs`."""
        return self._stack([member.train_targets for member in self.members], 1)

    @property
    def _has_transformed_inputs(self) -> bool:
        return self.members[0]._has_transformed_inputs

    @property
    def _original_train_inputs(self) -> Tensor:
        return self._stack([member._original_train_inputs for member in self.members], 2)

    @property
    def covar_module(self) -> Any:
        """A view of the members' kernels, through which their parameters can be read."""
        return _Stacked([member.covar_module for member in self.members], self.layout)

    @property
    def input_transform(self) -> Any:
        """The first member's. The others differ only in what they have learnt."""
        return self.members[0].input_transform

    @property
    def outcome_transform(self) -> OutcomeTransform:
        """A transform of all outputs together."""
        if self._curved is not None:
            return self._curved
        batch, m = self.layout
        whole = Standardize(m, batch_shape=batch).eval()
        states = [member.outcome_transform.state_dict() for member in self.members]
        for name, like in whole.state_dict().items():
            values = torch.stack([state[name] for state in states])
            setattr(whole, name, values.reshape(like.shape) if like.ndim else values[0])
        return whole

    def _stack(self, parts: list[Tensor], event_dims: int) -> Tensor:
        parts = _padded(parts, -event_dims)
        if self.members[0].batch_shape:
            return self.layout.stack(parts, event_dims)
        return self.layout.gather(parts)

    def _outputs(self, name: str, indices: list[int] | None) -> list[int]:
        m = self.layout.outputs
        return list(range(m)) if indices is None else check_outputs(name, indices, m)

    def _curved_for(self, outputs: list[int]) -> OutcomeTransform:
        return select_outputs(self._curved, outputs).eval()

    def _check_alike(self, parts: list[Tensor]) -> None:
        if len({part.shape for part in parts}) > 1:
            raise UnsupportedError(
                "The outputs or data sets have different numbers of distinct sites, so the results "
                "cannot be stacked. Use each of `model.members` alone."
            )


class _Stacked:
    """Modules whose tensors read as those of one batched module."""

    _modules: list[Any]
    _layout: Layout

    def __init__(self, modules: list[Any], layout: Layout) -> None:
        vars(self).update(_modules=modules, _layout=layout)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        values = [getattr(module, name) for module in self._modules]
        if isinstance(values[0], Tensor):
            return self._layout.gather(values)
        if isinstance(values[0], torch.nn.Module):
            return _Stacked(values, self._layout)
        return self._refuse if callable(values[0]) else values[0]

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedError("This view can only be read. Use each of `model.members` instead.")

    __setattr__ = __call__ = _refuse


def _join(normals: list[Any], layout: Layout) -> Normal:
    mean = layout.stack([normal.mean for normal in normals], 1)
    covariance = layout.stack([normal.covariance_matrix for normal in normals], 2)
    return Normal(mean, DenseLinearOperator(covariance))


def _padded(parts: list[Tensor], dim: int) -> list[Tensor]:
    """The parts made equally long along `dim`, by repeating their last entries."""
    index = torch.arange(max(part.shape[dim] for part in parts), device=parts[0].device)
    return [part.index_select(dim, index.clamp_max(part.shape[dim] - 1)) for part in parts]
