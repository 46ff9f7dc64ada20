"""A Gaussian Markov random field on an integer lattice."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputPerturbation, Normalize
from botorch.utils.types import DEFAULT
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botorch_ext.checks import check_choice
from botorch_ext.linalg.features import Draws
from botorch_ext.linalg.kriging import negative_log_likelihood
from botorch_ext.linalg.lattice.nodes import Lattice
from botorch_ext.linalg.lattice.prior import NEIGHBOURHOODS, LatticeSolver
from botorch_ext.linalg.lattice.process import LatticeCovariance, LatticeProcess
from botorch_ext.models.core.base import SimulationGP
from botorch_ext.models.core.kriging import check_site_count
from botorch_ext.models.data import Rows, output_scale, read_rows
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.data.transforms import UnitCube
from botorch_ext.models.fit.optimize import Start
from botorch_ext.models.kernels.lattice_fields import FIELDS, Field, PublishedField, default_field
from botorch_ext.space import Domain, Space


class LatticeGMRF(SimulationGP):
    """A Gaussian Markov random field on integer points (Salemi, Nelson and Staum, 2014).

    The mean responses at the nodes are normal with an unknown constant mean. The paper's precision
    has `θ₀` on the diagonal, and `-θ₀ θ_j` between neighbours along axis `j`. The default frees its
    boundary, raises it to a fitted power, and adds an independent term at each node. Between nodes
    the field is interpolated, and an infeasible point takes its nearest node's value.

    Args:
        train_X: `n x d` nodes. Repeated rows are replications.
        train_Y: `n x m` outputs, in any units. Each output and batch gets a model of its own.
        train_Yvar: `n x m` variances of the rows of `train_Y`. None or NaN has them learnt.
        space: A `Space` of integers, or the bounds of a full box. By default, the bounds of
            `input_transform`, or else the smallest box that holds `train_X`.
        neighbourhood: "axial" joins nodes one step apart along one axis, and "diagonal" joins
            nodes at most one step apart along every axis.
        input_transform: None, an `InputPerturbation`, or a `Normalize` such as Ax passes. Rescaling
            cannot change which nodes are neighbours, so only the bounds of that are used.
        outcome_transform: The default standardises the site means; None turns that off.
        likelihood: A `GaussianLikelihood`, whose prior and constraint then govern the noise level.
        mean_module: Must be None: the model estimates its own trend.
        field: "smooth", or the paper's "published". By default "smooth", unless the nodes are a
            sliver of a large box. Loading a state dict restores the field that it was saved from.

    Example:
        >>> model = LatticeGMRF(train_X, train_Y, space=Space([(0, 30), (-9, 9)], integer=True))
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> optimize_acqf_discrete(CompleteExpectedImprovement(model), 1, model.nodes)
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        space: Any = None,
        neighbourhood: str = "axial",
        input_transform: Normalize | InputPerturbation | None = None,
        outcome_transform: Any = DEFAULT,
        likelihood: GaussianLikelihood | None = None,
        mean_module: None = None,
        field: str | None = None,
    ) -> None:
        X = read_rows(train_X, train_Y, train_Yvar).X
        space = _choose_space(space, input_transform, X)
        self._lattice, field = read_lattice(space, neighbourhood, field)
        self._neighbourhood = neighbourhood
        perturbation = input_transform if isinstance(input_transform, InputPerturbation) else None
        super().__init__(
            train_X, train_Y, train_Yvar, perturbation, outcome_transform, likelihood, mean_module
        )
        self.field = self._new_field(field)

    def _new_field(self, name: str) -> Field:
        variance = output_scale(self.sites()).square()
        return FIELDS[name](self._lattice, variance).to(self._rows.X)

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *args: Any) -> None:
        # Parameters mean nothing in another field, so the model takes the one that they are of.
        for name, kind in FIELDS.items():
            if f"{prefix}field.{kind.mark}" in state and not isinstance(self.field, kind):
                read_lattice(self._lattice, self._neighbourhood, name)
                self.field = self._new_field(name).train(self.training)
        super()._load_from_state_dict(state, prefix, *args)

    @property
    def lattice(self) -> Lattice:
        """The nodes' geometry."""
        return self._lattice

    @property
    def nodes(self) -> Tensor:
        """Every node, `n x d`, in lexicographic order."""
        return self._rows.X.new_tensor(self._lattice.points())

    @property
    def theta(self) -> Tensor:
        """`θ₀`, for the transformed outputs, and `θ₁ … θ_d`. An axis of one node has 0."""
        theta = self.field.theta(self._lattice, self._neighbourhood).detach()
        full = theta.new_zeros(1 + self._rows.X.shape[-1])
        full[[0, *(1 + j for j in self._lattice.axes)]] = theta
        return full

    def nearest_nodes(self, X: Tensor) -> Tensor:
        """Round the `... x n x d` points `X`, and move infeasible ones to the nearest node."""
        nodes = self._lattice.nearest(self.inputs(X)).cpu().numpy()
        return X.new_tensor(self._lattice.points(nodes))

    def _check_sites(self, X: Tensor) -> None:
        lattice = self._lattice
        if X.shape[-1] != len(lattice.lower):
            raise ValueError(
                f"`space` has {len(lattice.lower)} variables, but `train_X` has {X.shape[-1]}."
            )
        if len(stray := X[~lattice.holds(X)]):
            box = list(zip(lattice.lower.tolist(), lattice.upper.tolist(), strict=True))
            raise ValueError(
                f"The training point {stray[0].tolist()} is not a node: a feasible integer point "
                f"within {box}. Give unscaled integers and a `space` that holds them, or use "
                "`StochasticKrigingGP`, which takes any points."
            )
        check_site_count(X)

    def prior(self) -> LatticeSolver:
        """The solver of the prior covariance."""
        return self.field.solver(self._lattice, self._neighbourhood)

    def _solve(self, sample: Sample) -> LatticeProcess:
        noise = sample.noise(self.likelihood.noise)
        return LatticeProcess(self._lattice, self.prior(), sample.X, sample.y, noise)

    def _loss(self, sample: Sample) -> Tensor:
        sites, noise = self._lattice.nearest(sample.X), sample.noise(self.likelihood.noise)
        K, F = self.prior().covariance(sites, sites), torch.ones_like(sample.X[:, :1])
        return negative_log_likelihood(K, noise, F, sample.y, restricted=self.field.restricted)

    def _covariance(self, a: Tensor, b: Tensor) -> Tensor:
        return LatticeCovariance(self._lattice, self.prior())(*map(self._lattice.corners, (a, b)))

    def draw_prior(self, shape: torch.Size, features: int) -> Draws:
        """The draws are exact, so they need no random `features`."""
        process = self.solved()
        assert isinstance(process, LatticeProcess)
        return LatticeCovariance(self._lattice, process.prior).draw(shape, self.sites().X)

    def _starts(self, sample: Sample) -> list[Start]:
        return [{self.field.raw_slack: torch.zeros_like(self.field.raw_slack)}]

    def _fit_parameters(self, sample: Sample, **settings: Any) -> None:
        # Each step transforms or factors the whole lattice, so the last digits are not worth it.
        options = {"gtol": 1e-2, **(settings.pop("options", None) or {})}
        super()._fit_parameters(sample, options=options, **settings)

    @torch.no_grad()
    def with_rows(self, rows: Rows) -> Self:
        twin, process = super().with_rows(rows), self._derived().process
        if isinstance(process, LatticeProcess):
            sample = twin.sample()
            noise = sample.noise(self.likelihood.noise)
            twin._derived().process = process.revised(sample.X, sample.y, noise)
        return twin


_Field = PublishedField  # where stored pickles look for it


def read_lattice(space: Any, neighbourhood: str, field: str | None) -> tuple[Lattice, str]:
    """The lattice of a `Space` or of bounds and its field's name, if the solver can take them."""
    check_choice("neighbourhood", neighbourhood, NEIGHBOURHOODS)
    if not isinstance(space, Lattice):
        space = space if isinstance(space, Space | Domain) else Space(space, integer=True)
        space = Lattice.of(space if isinstance(space, Domain) else space.domain.ready(np.empty(0)))
    field = default_field(space) if field is None else field
    check_choice("field", field, FIELDS)
    FIELDS[field].check(space, neighbourhood)
    return space, field


def _choose_space(space: Any, transform: Any, X: Tensor) -> Any:
    is_known = type(transform) in (Normalize, UnitCube, InputPerturbation)
    if transform is not None and transform is not DEFAULT and not is_known:
        raise UnsupportedError(
            "`LatticeGMRF` works on the integers themselves, so `input_transform` must be None, "
            "a `Normalize` or an `InputPerturbation`. In Ax, set `input_transform_classes=None`."
        )
    if space is not None:
        return space
    bounds = torch.stack([X.amin(0).floor(), X.amax(0).ceil()])
    if isinstance(transform, Normalize) and not transform.learn_bounds:
        bounds[:, getattr(transform, "indices", slice(None))] = transform.bounds.to(X)
    return bounds
