"""A model's data: the user's rows, and the transformed sites and noise that follow from them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_ext.models.core.modes import FixedTransforms
from botorch_ext.models.core.snapshot import Snapshot
from botorch_ext.models.data import Rows, Summary, pool, read_rows
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.data.transforms import (
    SolverOnly,
    UnitCube,
    affine_map,
    from_solver,
    multiply_points,
    prepare_input_transform,
    prepare_outcome_transform,
    to_solver,
    transform_rows,
)
from botorch_ext.models.noise import (
    NoiseCurve,
    allow_for_ties,
    known_noise,
    noise_likelihood,
    without_rounding,
)
from botorch_ext.models.noise.likelihood import SimulationLikelihood, read_likelihood
from botorch_ext.models.noise.misfit import check_scatter


class _Pooled(NamedTuple):
    """The sites that follow from some rows and from one state of the outcome transform."""

    rows: Rows
    snapshot: Snapshot
    sites: Rows


class PooledModel(FixedTransforms, GPyTorchModel, ExactGP):  # type: ignore[misc]
    """Stores the user's rows, untransformed, and shows them as a solver or BoTorch wants them."""

    likelihood: SimulationLikelihood

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor | Summary | Rows,
        train_Yvar: Tensor | None,
        input_transform: Any,
        outcome_transform: Any,
        likelihood: Any = None,
        mean_module: Any = None,
        units: Any = None,
    ) -> None:
        if mean_module is not None:
            raise UnsupportedError(
                "This model estimates its own trend, with its uncertainty, so leave out "
                "`mean_module`. A constant is the default; for a polynomial pass `trend` to "
                "`StochasticKrigingGP` or `order` to `IntrinsicKrigingGP`. Subtract a known mean "
                "from `train_Y`."
            )
        rows = read_rows(train_X, train_Y, train_Yvar)
        sites = pool(rows)[0]
        self._check_sites(sites.X)
        if len(sites.X) < len(rows.X) and units is None:
            check_scatter(rows)
        input_transform = prepare_input_transform(input_transform, sites.X.to(rows.X))
        outcome_transform = prepare_outcome_transform(outcome_transform, rows, sites, units)
        pooled = _pool_transformed(outcome_transform, rows)
        own = (
            self._noise_likelihood(pooled.sites)
            if likelihood is None
            else read_likelihood(likelihood, rows)
        )
        ExactGP.__init__(self, None, None, own.to(rows.X))
        # BoTorch tests `hasattr`, so an absent transform must not be stored as None.
        if input_transform is not None:
            self.input_transform = input_transform
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform
        self.noise_curve = NoiseCurve(rows.X)
        self._rows = rows
        self._fantasies: tuple[Rows, ...] = ()
        self._pooled: _Pooled | None = pooled

    @property
    def rows(self) -> Rows:
        """The data as they were given."""
        return self._rows

    @property
    def fantasies(self) -> tuple[Rows, ...]:
        """Batches of further rows, with their outputs in transformed units."""
        return self._fantasies

    def sites(self) -> Rows:
        """The distinct sites, with their outputs in transformed units."""
        transform, pooled = getattr(self, "outcome_transform", None), self._pooled
        if (
            pooled is None
            or any(a is not b for a, b in zip(pooled.rows, self._rows, strict=True))
            or not pooled.snapshot.matches(transform)
        ):
            pooled = self._pooled = _pool_transformed(transform, self._rows)
        return pooled.sites

    @torch.no_grad()
    def sample(self) -> Sample:
        """The sites as a solver takes them."""
        sites = self.sites()
        learnt, curve = sites.known.isnan(), self.noise_curve(sites.X)
        return Sample(
            X=self._training_inputs(sites.X),
            y=sites.mean,
            known=sites.known.nan_to_num(0.0),
            unit=learnt * curve / sites.size,
            dof=(sites.size - 1)[learnt].sum(),
            spread=(sites.spread / curve)[learnt].sum(),
        )

    @torch.no_grad()
    def fitting_sample(self) -> Sample:
        """`sample`, with ties kept from pulling the noise level down where there is noise."""
        sample = self.sample()
        if not sample.dof:
            return sample
        sites = self.sites()
        return allow_for_ties(sample, sites, self.noise_curve(sites.X))

    def inputs(self, X: Tensor) -> Tensor:
        """Points in the user's units as a solver and `covar_module` take them."""
        self._check_points(X)
        return to_solver(self._transform, X.to(self._rows.X.dtype)).double()

    def perturbed(self, X: Tensor) -> Tensor:
        """`X`, or the points that a one-to-many `input_transform` makes of it. Units stay."""
        return multiply_points(self._transform, X)

    @property
    def _transform(self) -> Any:
        return self._modules.get("input_transform")

    @property
    def _learns_inputs(self) -> bool:
        """Whether a fit may move the sites, through the parameters of `input_transform`."""
        own = () if self._transform is None else self._transform.parameters()
        return any(parameter.requires_grad for parameter in own)

    def _answer_dtype(self, X: Tensor) -> torch.dtype:
        """That of `X`, or for whole numbers that of the data."""
        return X.dtype if X.is_floating_point() else self._rows.X.dtype

    def _training_inputs(self, X: Tensor) -> Tensor:
        if self._transform is not None:
            X = to_solver(self._transform, X.to(self._rows.X.dtype), are_sites=True)
        return X.double()

    def _user_units(self, X: Tensor) -> Tensor:
        """Points in the units of `train_inputs`, and so of `model(X)`, in the user's."""
        return from_solver(self._transform, X) if self._has_transformed_inputs else X

    def _solver_units(self, X: Tensor) -> Tensor:
        """Points in the units of `train_inputs` as a solver takes them."""
        return X.double() if self._has_transformed_inputs else self.inputs(X)

    def _noise_likelihood(self, sites: Rows) -> SimulationLikelihood:
        return noise_likelihood(sites)

    def _noise_function(self) -> Callable[[Tensor], Tensor]:
        """The variance of one replication, in transformed units, at float64 points in the user's.

        It is built once for many calls, which then read nothing back from the device.
        """
        if not self._rows.known.isnan().any():
            return known_noise(self.sites())
        level, curve = self.likelihood.noise.detach(), self.noise_curve.frozen()
        return lambda X: level * curve(X)

    def affine_map(self) -> tuple[Any, Any] | None:
        """The outcome transform as a shift and a scale, if it is that simple."""
        return affine_map(getattr(self, "outcome_transform", None))

    def _require_affine_map(self, purpose: str) -> tuple[Any, Any]:
        if (affine := self.affine_map()) is None:
            raise UnsupportedError(
                f"`{purpose}` has no closed form in your units under this `outcome_transform`. "
                "Transform `train_Y` yourself and keep the default."
            )
        return affine

    def _check_points(self, X: Tensor) -> None:
        d = self._rows.X.shape[-1]
        if not isinstance(X, Tensor) or X.ndim < 2 or X.shape[-1] != d:
            got = tuple(X.shape) if isinstance(X, Tensor) else type(X).__name__
            raise ValueError(f"`X` must be a `... x n x {d}` tensor of points, not {got}.")

    def refuse_fantasies(self, action: str) -> None:
        """Raise if this is a fantasy model, which cannot do `action`."""
        if self._fantasies:
            raise UnsupportedError(f"A fantasy model cannot {action}. Use the model it came from.")

    def _check_sites(self, X: Tensor) -> None:
        """Refuse untransformed sites that the model cannot take. Runs before anything is built."""

    # Views of the data for BoTorch and GPyTorch

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The distinct sites. As in BoTorch, a given `input_transform` applies in eval mode."""
        X = self._original_train_inputs
        return (self._training_inputs(X).detach().to(X) if self._has_transformed_inputs else X,)

    @train_inputs.setter
    def train_inputs(self, value: Any) -> None:
        _refuse_assignment(value)

    @property
    def _has_transformed_inputs(self) -> bool:
        return not (self.training or isinstance(self._transform, UnitCube | SolverOnly | None))

    @property
    def _original_train_inputs(self) -> Tensor:
        return self._stack(lambda rows: rows.X, event_dims=2).to(self._rows.X)

    @property
    def train_targets(self) -> Tensor:
        """The mean output at each site, transformed."""
        return self._stack(lambda rows: rows.mean, event_dims=1).to(self._rows.X)

    @train_targets.setter
    def train_targets(self, value: Any) -> None:
        _refuse_assignment(value)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, unless the model was conditioned on a batch of fantasies."""
        shapes = [s for f in self._fantasies for s in (f.X.shape[:-2], f.mean.shape[:-1])]
        return torch.broadcast_shapes(*shapes) if shapes else torch.Size()

    def _stack(self, column: Callable[[Rows], Tensor], event_dims: int) -> Tensor:
        parts = [column(rows) for rows in (self.sites(), *self._fantasies)]
        parts = [part.expand(*self.batch_shape, *part.shape[-event_dims:]) for part in parts]
        return torch.cat(parts, -event_dims)

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """Replace the sites or their means, in the units of `train_inputs` and `train_targets`.

        With as many sites as before, each keeps its replication count and its noise.
        """
        self.refuse_fantasies("have its data replaced")
        sites = pool(self._rows)[0].map(lambda column: column.to(self._rows.X))
        X, Y = sites.X, sites.mean.unsqueeze(-1)
        if inputs is not None:
            X = self._user_units(inputs if isinstance(inputs, Tensor) else inputs[0])
        if targets is not None:
            Y = targets.unsqueeze(-1)
            if hasattr(self, "outcome_transform"):
                Y = self.outcome_transform.untransform(Y, X=X)[0]
        rows = read_rows(X, Y, None).map(lambda column: column.to(self._rows.X))
        if rows.X.shape == sites.X.shape:
            rows = sites._replace(X=rows.X, mean=rows.mean)
        elif strict or not sites.known.isnan().all():
            raise ValueError(
                "The number of sites can change only with `strict=False` and learnt noise. Use "
                "`condition_on_observations` to add data, or build a new model."
            )
        self._check_sites(pool(rows)[0].X)
        self._rows = rows

    # Module behaviour

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not isinstance(self.likelihood, SimulationLikelihood):  # as version 0.1.0 pickled it
            self.likelihood = SimulationLikelihood.around(self.likelihood.noise_covar)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # How torch moves a module; the data must move with it.
        self._rows = self._rows.map(fn)
        self._fantasies = tuple(rows.map(fn) for rows in self._fantasies)
        return torch.nn.Module._apply(self, fn, recurse)


@torch.no_grad()
def _pool_transformed(transform: Any, rows: Rows) -> _Pooled:
    sites = pool(transform_rows(transform, rows))[0]
    if sites.spread.any():
        sites = without_rounding(sites, pool(rows)[0])
    return _Pooled(rows, Snapshot(transform), sites)


def _refuse_assignment(value: Any) -> None:
    if value is not None:
        raise UnsupportedError("Training data cannot be assigned. Use `set_train_data`.")
