"""A Gaussian process on the data around a trust region, in its coordinates and on its scale."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Standardize
from botorch.utils.types import DEFAULT
from gpytorch import Module
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botorch_ext.checks import check_count, check_flag, check_number
from botorch_ext.linalg.components import SMALLEST, fit_variances
from botorch_ext.linalg.multiscale import TERMS, Frame, shared_terms
from botorch_ext.models.core.stream_model import StreamKrigingGP, is_same
from botorch_ext.models.data import Rows, output_scale, read_rows, site_of_each
from botorch_ext.models.data.cells import UNCOUNTED, Cells
from botorch_ext.models.data.neighborhood import (
    Allowances,
    NoiseParts,
    choose_cells,
    event_variance,
    most_cells,
    prepare,
)
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.data.transforms import SolverOnly, UnitCube
from botorch_ext.models.data.warp import Jumps, UpperTailWarp
from botorch_ext.models.data.whitening import UNIFORM_SD, Whitening
from botorch_ext.models.fit.optimize import add_on_log_scale, put_on_log_scale
from botorch_ext.models.kernels import check_kernel
from botorch_ext.models.kernels.multiscale import MultiScaleKernel, RegionKernel
from botorch_ext.models.noise import known_noise
from botorch_ext.models.noise.cells import BEND, OWN, RISING, ROUGH, SHIFT, STATED, TILT, CellNoise
from botorch_ext.models.noise.likelihood import SimulationLikelihood
from botorch_ext.models.noise.streams import Blocks, check_repeats, read_streams
from botorch_ext.settings import SETTINGS

_START = 0.1


class Region(Protocol):
    """What the model reads of a `TrustRegion`."""

    is_local: bool
    maximize: bool | None
    model: Any

    @property
    def dim(self) -> int: ...

    @property
    def width(self) -> float: ...

    def whitening(self) -> Whitening: ...


class LocalSummary(NamedTuple):
    """A model's cells, oldest first, and its noise.

    Attributes:
        is_near: Whether each is among those that set the scale.
        is_high: Whether each is far worse than the region's. The model may well be blind to it.
        noise: In the user's units.
        is_measured: Whether replications or stated errors have measured that.
        shift: With `scale`, takes standardised outputs to the user's.
    """

    cells: Rows
    is_near: np.ndarray
    is_high: np.ndarray
    noise: NoiseParts
    is_measured: bool
    shift: float
    scale: float


class TrustRegionGP(StreamKrigingGP):
    """A local Gaussian process for a search under noise, which fits in a few closed-form steps.

    It keeps a few hundred *cells*, each the replications at one site on one block of streams, that
    are nearest to `region`. Its inputs are whitened by the region, and its default kernel has the
    terms of `MultiScaleKernel`, so only variances are fitted. A shared stream may shift, tilt and
    bend the outputs of all its sites.

    Once it knows the direction of the search, the cells that are far worse than the region's go
    through an `UpperTailWarp`, and these and the distant ones count for less. The noise may then
    rise with the response. Until then it learns the noise as `StochasticKrigingGP` does.

    Args:
        train_X: `n x d` inputs, in any units. Repeated rows are replications.
        train_Y: `n x m` outputs, in any units. Each output and batch gets a model of its own.
        train_Yvar: `n x m` variances of the rows of `train_Y`. Where None or NaN they are learnt.
        region: A `TrustRegion`. By default the model is of the sites' whole range.
        train_stream: `n x 1` whole numbers. Rows with equal labels shared their random numbers.
        covar_module: Any GPyTorch kernel on `model.inputs(X)`, in which the region looks like the
            unit cube. All but `MultiScaleKernel` are fitted by L-BFGS-B, which is slower.
        input_transform: Replaces the whitening.
        outcome_transform: Replaces the standardisation, which is by the cells near the region.
        likelihood: A `GaussianLikelihood`, whose prior and constraint govern a site's own noise.
        mean_module: Must be None: the model estimates its own trend.
        maximize: The direction. By default that of the region's last `update`, if it has had one.
        previous: A model of nearly the same data, from which the fit starts. By default, the one
            that the region was last updated with.
        whole: A model of the whole space, which may have seen rare events that the region has not.
        threshold: A level that the output is compared with, up to which nothing is warped.
        max_cells: The most cells to keep. By default 200, and more beyond 16 inputs.

    Attributes:
        whitening: The region's input transform, if there is a region.
        warp: The trained `UpperTailWarp`, if the direction is known. `train_targets` are warped.

    Example:
        >>> model = TrustRegionGP(train_X, train_Y, region=TrustRegion(bounds))
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    """

    _noise_of_cells: CellNoise | None = None

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Any,
        train_Yvar: Tensor | None = None,
        region: Region | None = None,
        train_stream: Any = None,
        covar_module: Kernel | None = None,
        input_transform: Any = DEFAULT,
        outcome_transform: Any = DEFAULT,
        likelihood: GaussianLikelihood | None = None,
        mean_module: None = None,
        *,
        maximize: bool | None = None,
        previous: Any = None,
        whole: Any = None,
        threshold: float | None = None,
        max_cells: int | None = None,
    ) -> None:
        check_kernel(covar_module)
        rows = read_rows(train_X, train_Y, train_Yvar)
        labels = np.full(len(rows.X), -1)
        if train_stream is not None:
            labels = read_streams(train_stream, len(rows.X))
            labels = labels if isinstance(train_Y, Rows) else labels.clip(-1)
        if region is not None:
            _check_region(region, rows.X)
            maximize = region.maximize if maximize is None else maximize
            previous = region.model if previous is None else previous
        self.maximize = None if maximize is None else check_flag("maximize", maximize)
        self.is_local = region is not None and region.is_local
        if not isinstance(previous, TrustRegionGP) or previous.maximize != maximize:
            previous = None

        whitening = None if region is None else region.whitening().to(rows.X)
        cells = Cells.of(site_of_each(rows)[1], labels)
        if not isinstance(train_Y, Rows) and train_stream is not None:
            check_repeats(rows, labels)
        X = rows.X[cells.rows[:, 0].tolist()]
        whitened = UnitCube(X).scale(X) if whitening is None else whitening.transform(X)
        places, sizes = (
            whitened.double().cpu().numpy(),
            cells.table(rows.size.cpu().numpy()).sum(-1),
        )
        d = places.shape[-1]
        most = most_cells(d) if max_cells is None else check_count("max_cells", max_cells)
        kept = choose_cells(places, sizes, most, self.is_local)
        self.cells_given, cells = len(sizes), cells.take(kept)
        self._is_scarce = SETTINGS.is_scarce(sizes.sum(), d) and d <= SETTINGS.few_variables

        order, units, warp, self.jumps = cells.rows[cells.rows >= 0], None, None, Jumps()
        if maximize is None:
            order = np.sort(order)
            rows, self._allowances = rows.take(order), Allowances.none(len(order))
        else:
            seen = next((m.jumps for m in (whole, previous) if m is not None), Jumps())
            rows, self._allowances, warp, self.jumps, *units = prepare(
                rows,
                cells,
                places[kept],
                UpperTailWarp(maximize),
                is_local=self.is_local,
                expected=np.zeros(len(kept))
                if previous is None
                else previous.means(X[kept.tolist()]),
                noise=None if previous is None else previous.summary().noise,
                jumps=seen,
                threshold=None if threshold is None else check_number("threshold", threshold),
            )
            self.jumps = self.jumps if whole is None else seen
            if outcome_transform is not DEFAULT and type(outcome_transform) is not Standardize:
                raise UnsupportedError(
                    "A model that knows the direction of its search warps the outputs itself. "
                    "Leave out `outcome_transform`, or transform `train_Y` beforehand."
                )
        # With neither streams nor allowances, repeats measure the noise as in the other models.
        self._is_plain = maximize is None and train_stream is None
        is_whitened = input_transform is DEFAULT
        if is_whitened and whitening is not None:
            input_transform = SolverOnly(whitening)
        transforms = (input_transform, outcome_transform)
        super().__init__(rows.X, rows, None, *transforms, likelihood, mean_module, units)
        self.__dict__.update(whitening=whitening, warp=warp)  # a state dict has no need of either
        self._labels = labels[order]

        self._unit = self._unit_variance(self.sites())
        if covar_module is None:
            sites = None if is_whitened else self._training_inputs(self.sites().X).detach()
            axes = whitening.axes if is_whitened and whitening is not None else None
            covar_module = RegionKernel(d, sites, axes, _START * self._unit)
        self.covar_module = covar_module.to(rows.X)
        self.variances = Module()
        start = np.delete(np.where(np.arange(9) == STATED, 1.0, _START * self._unit), OWN)
        add_on_log_scale(self.variances, "terms", *_on_log_scale(rows.X.new_tensor(start)))
        # Shared streams hide a rare jump in a small region, until one falls between two sites. The
        # chance of that is in proportion to the region's width, and is noise whether seen or not.
        width = 1.0 if region is None else min(1.0, region.width / UNIFORM_SD)
        hidden = SETTINGS.unshared_jumps * width * self.jumps.variance
        if threshold is not None and warp is not None:
            hidden += SETTINGS.unshared_jumps * event_variance(
                rows, warp.sign, self._allowances.is_near
            )
        self._least = (np.arange(9) == OWN) * (hidden / units[1] ** 2 if units else 0.0)
        self._is_warm = previous is not None and self._start_from(previous)

    # What a search reads

    @property
    def has_streams(self) -> bool:
        """Whether any two of its cells share a stream."""
        return self._cell_noise().is_shared

    @property
    def streams(self) -> np.ndarray:
        """The label in `train_stream` of each row that it has kept, which is negative for none."""
        assert self._labels is not None
        return self._labels

    @property
    def cells(self) -> Rows:
        """The cells that it has kept, oldest first, with their outputs in transformed units."""
        return self._blocks().cells

    def summary(self) -> LocalSummary:
        """What a trust region needs to know beside the posterior."""
        noise, (shift, scale) = self._cell_noise(), map(float, self._require_affine_map("summary"))
        parts = noise.parts(self._weights(noise).detach().cpu().numpy()).times(scale**2)
        is_measured = (
            self._is_plain or bool(noise.blocks.repeats) or not noise.blocks.is_learnt.all()
        )
        return LocalSummary(
            noise.blocks.cells, noise.is_near, noise.is_high, parts, is_measured, shift, scale
        )

    @torch.no_grad()
    def means(self, X: Tensor) -> np.ndarray:
        """The posterior means at `n x d` points, in the user's units."""
        return self.reader("previous").mean(X).cpu().numpy()

    # The noise

    def _blocks(self, *settings: Any, **named: Any) -> Blocks:
        return self._cell_noise().blocks

    def _cell_noise(self) -> CellNoise:
        counts = (self._allowances.high == 0) & (self.streams != UNCOUNTED) & (not self._is_plain)
        blocks = super()._blocks(counts, pools_known=True)
        if self._noise_of_cells is None or self._noise_of_cells.blocks is not blocks:
            scale = float((self.affine_map() or (0, 1))[1])
            self._noise_of_cells = CellNoise(
                blocks, self._allowances, scale, self.maximize is not None
            )
        return self._noise_of_cells

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_noise_of_cells": None}

    def _weights(self, noise: CellNoise) -> Tensor:
        own = self.variances.raw_terms_constraint.transform(self.variances.raw_terms).double()
        variances = torch.cat([own[:OWN], self.likelihood.noise.double(), own[OWN:]])
        return noise.weights(variances.maximum(variances.new_tensor(self._least)))

    def _noise_weights(self) -> Tensor:
        return self._weights(self._cell_noise())[:ROUGH]

    def _noise_terms(self, a: Tensor, b: Tensor, given: Any = None, relative: Any = None) -> Tensor:
        frame, is_learnt = self._frame(a), bool(self._blocks().is_learnt.any())
        shared = shared_terms(*(frame.place(self.inputs(X)) for X in (a, b)))
        own = is_same(a, b) * (self._relative_noise()(a) if given is None else given[0]).unsqueeze(
            -1
        )
        return torch.stack([*shared, 0 * own, own * (not is_learnt), own * is_learnt])

    def _terms(self, noise: CellNoise) -> tuple[Tensor, Tensor]:
        X = noise.blocks.cells.X
        return noise.terms(self._frame(X).place(self._training_inputs(X)), self.noise_curve(X))

    def _cell_covariance(self) -> tuple[Tensor, Tensor]:
        noise = self._cell_noise()
        weights, (shared, diagonals) = self._weights(noise), self._terms(noise)
        own = weights[RISING:ROUGH] @ diagonals[: ROUGH - RISING]
        covariance = torch.tensordot(weights[:RISING], shared, 1) + own.diag()
        return covariance, weights[ROUGH:] @ diagonals[ROUGH - RISING :]

    def _noise_function(self) -> Callable[[Tensor], Tensor]:
        noise = self._cell_noise()
        if not noise.blocks.is_learnt.any():
            return known_noise(self.sites())
        weights, curve = self._weights(noise).detach(), self.noise_curve.frozen()
        frame, level = self._frame(weights), weights[SHIFT] + weights[BEND]

        def variance(X: Tensor) -> Tensor:
            tilt = frame.place(self.inputs(X)).square().sum(-1) if noise.is_shared else 0.0
            return level + weights[TILT] * tilt + weights[OWN] * curve(X)

        return variance

    def _frame(self, like: Tensor) -> Frame:
        if isinstance(kernel := self.covar_module, MultiScaleKernel):
            return kernel.frame(like)
        return Frame.of_cube(self._training_inputs(self.rows.X[:1]).shape[-1], like)

    def _noise_likelihood(self, sites: Rows) -> SimulationLikelihood:
        if self._is_plain:
            return super()._noise_likelihood(sites)
        likelihood = SimulationLikelihood().to(sites.mean)
        start = sites.mean.new_tensor(_START * self._unit_variance(sites))
        put_on_log_scale(likelihood.noise_covar, "noise", *_on_log_scale(start))
        return likelihood.requires_grad_(bool(sites.known.isnan().any()))

    def _unit_variance(self, sites: Rows) -> float:
        """The variance of the transformed outputs near the region."""
        return float(output_scale(sites)) ** 2 if self.maximize is None else 1.0

    def _check_independent_sites(self) -> None:
        if self.has_streams or self.maximize is not None:
            super()._check_independent_sites()

    # The fit

    def fitting_sample(self) -> Sample:
        return (
            super(StreamKrigingGP, self).fitting_sample()
            if self._is_plain
            else super().fitting_sample()
        )

    def _fit_noise_curve(self, *settings: Any) -> None:
        if self.maximize is None:
            super()._fit_noise_curve(*settings)

    @torch.no_grad()
    def _start_from(self, previous: "TrustRegionGP") -> bool:
        """Take the parameters of a model that is on nearly the same scale, if `previous` is."""
        units = previous.affine_map(), self.affine_map()
        change = float(units[0][1] / units[1][1]) if units[0] and units[1] else 1.0
        theirs, ours = dict(previous.named_parameters()), dict(self.named_parameters())
        is_alike = {k: p.shape for k, p in theirs.items()} == {k: p.shape for k, p in ours.items()}
        if (
            not is_alike
            or previous.is_local != self.is_local
            or abs(math.log(change)) > math.log(SETTINGS.leap)
        ):
            return False
        for name, parameter in ours.items():
            is_variance = name.endswith(("raw_terms", "raw_variances", "raw_noise"))
            parameter.copy_(theirs[name] + is_variance * 2 * math.log(np.clip(change, 0.5, 2)))
        return True

    def _starts(self, sample: Sample) -> list[Any]:
        return [] if self._is_warm else super()._starts(sample)

    def _fit_parameters(self, sample: Sample, **settings: Any) -> None:
        kernel, raw, own = self.covar_module, self.variances.raw_terms, self.likelihood.raw_noise
        if settings or not self._has_only_variances(raw):
            if self._is_warm and not settings:
                settings = {"options": {"ftol": SETTINGS.warm_ftol}}
            return super(StreamKrigingGP, self)._fit_parameters(sample, **settings)
        with torch.no_grad():
            noise, frame = self._cell_noise(), kernel.frame(sample.X)
            X, y, (shared, diagonals) = (
                sample.X[noise.blocks.site],
                noise.blocks.cells.mean,
                self._terms(noise),
            )
            matrices = X.new_empty(TERMS + RISING, len(X), len(X))
            frame.terms(frame.features(X), matrices)
            matrices[TERMS:] = shared
            start = torch.cat([kernel.variances, self._weights(noise)]).clamp_min(
                SMALLEST * self._unit
            )
            prior = noise.prior(self._unit, self._least, self.is_local, self._is_scarce)
            if self._is_plain and sample.spread > 0:
                prior.typical[TERMS + OWN], prior.weight[TERMS + OWN] = (
                    sample.spread / sample.dof,
                    sample.dof,
                )
            steps = SETTINGS.warm_steps if self._is_warm else SETTINGS.cold_steps
            repeats = noise.blocks.repeats, slice(TERMS, TERMS + ROUGH)
            found = fit_variances(matrices, y, start, prior, steps, *repeats, diagonals).log()
            kernel.raw_variances.copy_(found[:TERMS])
            is_free = found.new_tensor(noise.is_free) > 0
            found = found[TERMS:].where(is_free, torch.cat([raw[:OWN], own, raw[OWN:]]))
            own.copy_(found[OWN])
            raw.copy_(torch.cat([found[:OWN], found[OWN + 1 :]]))

    def _trend_terms(self, d: int) -> list[tuple[int, ...]]:
        return [()]

    def _trend_advice(self) -> str:
        return "give at least one site"


def _on_log_scale(start: Tensor) -> tuple[Tensor, float, Tensor]:
    return start, 4.0, SMALLEST / _START * start


def _check_region(region: Any, X: Tensor) -> None:
    if not hasattr(region, "whitening"):
        raise TypeError(f"`region` must be a `TrustRegion`, not {type(region).__name__}.")
    if region.dim != X.shape[-1]:
        raise ValueError(f"`region` has {region.dim} variables, but `train_X` has {X.shape[-1]}.")
