"""Dense Kriging on rows that share random numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_ext.linalg.cholesky import stable_cholesky, whiten
from botorch_ext.linalg.components import SMALLEST, Prior, fit_variances
from botorch_ext.linalg.features import standard_normal
from botorch_ext.linalg.kriging import KrigingProcess, negative_log_likelihood
from botorch_ext.linalg.multiscale import TERMS
from botorch_ext.linalg.process import Prediction
from botorch_ext.models.core.kriging import MAX_SITES, DenseKrigingGP
from botorch_ext.models.data import Rows
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.data.transforms import transform_rows
from botorch_ext.models.fit.optimize import LogScale
from botorch_ext.models.kernels import KernelCovariance
from botorch_ext.models.kernels.multiscale import MultiScaleKernel, RegionKernel
from botorch_ext.models.noise.streams import Blocks, SharedNoise, check_repeats, read_streams

_STEPS = 12  # of the closed-form fit


class StreamKrigingGP(DenseKrigingGP):
    """Departs from its base class only after `_share`, and then works on cells and not on sites."""

    _labels: np.ndarray | None = None
    _pooled_blocks: tuple[Rows, Blocks] | None = None
    shared_noise: SharedNoise

    @property
    def has_streams(self) -> bool:
        """Whether the model was given `train_stream`."""
        return self._labels is not None

    def noise_correlation(self, X: Tensor) -> Tensor:
        """The `... x n x n` correlations of replications on one stream at `... x n x d` points."""
        if not self.has_streams:
            raise UnsupportedError("Only a model with `train_stream` has a noise correlation.")
        with torch.no_grad():
            covariance = self._within_a_stream(X.double(), X.double())
        sd = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        return (covariance / sd.unsqueeze(-1) / sd.unsqueeze(-2)).to(X.dtype)

    def outputs_on(self, stream: int, X: Tensor) -> tuple[Prediction, Tensor]:
        """Replications on a stream at `b x q x d` points, in the solver's units.

        For a label whose rows are means of several replications, these are such means too.

        Returns:
            A prediction whose covariances with the process's own are those with the mean response,
            and the `b x q x q` covariances of the replications with each other.
        """
        self.refuse_fantasies("look ahead on a stream")
        process, blocks, X = self.solved(), self._blocks(), X.double()
        assert isinstance(process, KrigingProcess)
        block, count = blocks.of_label.get(stream, (-1, 1.0))
        cells, is_in = blocks.cells, X.new_tensor(blocks.block == block)
        at_cells, at_points = self._cell_variances(), self._relative_noise()(X)
        if not cells.known.isnan().any():  # a repeat of a row has that row's variance
            repeats = is_same(X, cells.X) * is_in
            at_points = (repeats @ at_cells).where(repeats.any(-1), at_points)
        to_cells = self._within_a_stream(X, cells.X, (at_points, at_cells)) * is_in
        at_X = process.predict(self.inputs(X), to_cells / cells.size)
        noise = self._within_a_stream(X, X, (at_points, at_points)) / count
        among = process.covariance(at_X, at_X) + noise
        rows = np.flatnonzero(blocks.block == block).tolist()
        if rows and (size := cells.size[rows[0]]) > count:
            # The stream's deviations from its block's means tell of it too.
            own = self._within_a_stream(cells.X[rows], cells.X[rows])
            known = whiten(stable_cholesky(own, own.diagonal().mean()), to_cells[..., rows])
            among = among - (1 / count - 1 / size) * known @ known.mT
        return at_X, among

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        if self.has_streams:
            raise UnsupportedError("New data would not match `train_stream`. Build a new model.")
        super().set_train_data(inputs, targets, strict)

    def fitting_sample(self) -> Sample:
        sample = super().fitting_sample()  # the deviations within sites are in `_loss` instead
        return (
            sample
            if self._labels is None
            else sample._replace(dof=0 * sample.dof, spread=0 * sample.dof)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_pooled_blocks": None}

    def _share(self, train_stream: Any) -> None:
        self._labels = read_streams(train_stream, len(self.rows.X))
        is_learnt = self.rows.known.isnan().cpu().numpy()
        if is_learnt.any() and (self._labels[~is_learnt] >= 0).any():
            raise ValueError(
                "When `train_Yvar` is partly NaN, only the rows of unknown variance can share a "
                "stream. Label the others -1 in `train_stream`, or leave out `train_Yvar`."
            )
        check_repeats(self.rows, self._labels)
        self.shared_noise = SharedNoise(self.sites().X, self.likelihood.noise).to(self.rows.X)
        if (cells := len(self._blocks().cells.X)) > MAX_SITES:
            cure = (
                "Run the streams at the same sites, which pools them"
                if is_learnt.all()
                else "Each row with a `train_Yvar` counts, so leave that out to pool the streams "
                "that ran at the same sites"
            )
            raise ValueError(
                f"`train_stream` makes {cells:,} pairs of a site and a set of streams, and this "
                f"model is limited to {MAX_SITES:,}. {cure}, or leave out `train_stream`."
            )

    def _blocks(self, *settings: Any, **named: Any) -> Blocks:
        assert self._labels is not None
        sites = self.sites()  # the same object for as long as the data and their units are
        if self._pooled_blocks is None or self._pooled_blocks[0] is not sites:
            with torch.no_grad():
                rows = transform_rows(getattr(self, "outcome_transform", None), self.rows)
                self._pooled_blocks = sites, Blocks.of(rows, self._labels, *settings, **named)
        return self._pooled_blocks[1]

    def _relative_noise(self) -> Callable[[Tensor], Tensor]:
        is_learnt = self.rows.known.isnan().any()
        return self.noise_curve.frozen() if is_learnt else super()._noise_function()

    def _noise_terms(
        self,
        a: Tensor,
        b: Tensor,
        given: tuple[Tensor, Tensor] | None = None,
        relative: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """The shared terms and then a site's own. `given` are the variances at `a` and `b`."""
        relative = relative or self._relative_noise()
        squares = given or (relative(a), relative(b))
        sd_a, sd_b = (square.clamp_min(1e-300).sqrt() for square in squares)
        terms = self.shared_noise.terms(a, b, sd_a, sd_b)
        return torch.cat([terms, (terms[3] * is_same(a, b)).unsqueeze(0)])

    def _noise_weights(self) -> Tensor:
        weights = torch.cat([self.shared_noise.variances, self.likelihood.noise.double()])
        if self.rows.known.isnan().any():
            return weights
        return torch.cat([0 * weights[:3], weights[3:] / weights[3:].sum()])

    def _within_a_stream(
        self, a: Tensor, b: Tensor, given: tuple[Tensor, Tensor] | None = None
    ) -> Tensor:
        return torch.tensordot(self._noise_weights().detach(), self._noise_terms(a, b, given), 1)

    def _cell_variances(self) -> Tensor:
        """Those of one replication in each cell: as given, or else relative to the level."""
        X, _, size, _, known = self._blocks().cells
        return self._relative_noise()(X) if known.isnan().any() else known * size

    def _cell_noise_terms(self) -> tuple[Tensor, Tensor]:
        """The terms of the cells' noise, and the variances that are outside them."""
        blocks = self._blocks()
        X, _, size, _, known = blocks.cells
        if not known.isnan().any():
            return self._noise_terms(X, X, (known * size,) * 2) * blocks.overlap(), 0 * size
        is_learnt = known.isnan()  # the others were added by conditioning, on streams of their own
        return self._noise_terms(X, X) * blocks.overlap() * is_learnt, known.nan_to_num(0.0)

    def _cell_covariance(self) -> tuple[Tensor, Tensor]:
        """That of the cells' noise which repeats measure, and the variances outside it."""
        terms, known = self._cell_noise_terms()
        return torch.tensordot(self._noise_weights(), terms, 1), known

    def _noise_function(self) -> Callable[[Tensor], Tensor]:
        if self._labels is None or not self.rows.known.isnan().any():
            return super()._noise_function()
        weights, relative = self._noise_weights().detach(), self._relative_noise()

        def noise(X: Tensor) -> Tensor:
            alone = X.unsqueeze(-2)
            terms = self._noise_terms(alone, alone, relative=relative)
            return torch.tensordot(weights, terms, 1)[..., 0, 0]

        return noise

    def _draw_site_noise(self, shape: torch.Size) -> tuple[Tensor, Tensor]:
        if self._labels is None:
            return super()._draw_site_noise(shape)
        noise, known = self._cell_covariance()
        noise = noise + known.diag()
        root = stable_cholesky(noise, noise.diagonal().mean().clamp_min(1e-300))
        draws = standard_normal(known, *shape, len(known)) @ root.mT
        return self.sample().X[self._blocks().site], draws

    def _check_independent_sites(self) -> None:
        if self._labels is not None:
            raise UnsupportedError(
                "Under `train_stream` the sites' means share noise and do not hold all of the "
                "data. Use `model.leave_one_out()` and `ExactMarginalLogLikelihood`."
            )

    def _solve(self, sample: Sample) -> KrigingProcess:
        if self._labels is None:
            return super()._solve(sample)
        self._check_trend(sample.X)
        blocks, (noise, known) = self._blocks(), self._cell_covariance()
        kernel, X = KernelCovariance.fixed(self.covar_module), sample.X[blocks.site]
        return KrigingProcess(
            kernel, self._basis(sample.X), X, blocks.cells.mean, known, shared=noise
        )

    def _loss(self, sample: Sample) -> Tensor:
        if self._labels is None:
            return super()._loss(sample)
        blocks, (noise, known) = self._blocks(), self._cell_covariance()
        X = sample.X[blocks.site]
        K, F = self._site_covariance(X) + noise, self._basis(sample.X)(X)
        loss = negative_log_likelihood(K, known, F, blocks.cells.mean, self._restricted)
        return loss + sum(group.loss(noise) for group in blocks.repeats)

    def _has_only_variances(self, *others: Tensor) -> bool:
        """Whether all that is to be fitted are the kernel's, the noise's and `others` variances."""
        kernel, noise = self.covar_module, self.likelihood
        if type(kernel) not in (MultiScaleKernel, RegionKernel):
            return False
        own = [
            kernel.raw_variances,
            *others,
            *[noise.raw_noise] * bool(self.rows.known.isnan().any()),
        ]
        is_plain = isinstance(noise.noise_covar.raw_noise_constraint, LogScale) and self._restricted
        return is_plain and {*map(id, own)} == {id(p) for p in self.parameters() if p.requires_grad}

    def _fit_parameters(self, sample: Sample, **settings: Any) -> None:
        kernel = self.covar_module
        is_plain = len(self._trend_terms(sample.X.shape[-1])) == 1 and not settings
        is_plain &= self._labels is not None and bool(self.rows.known.isnan().all())
        if not (is_plain and self._has_only_variances(self.shared_noise.raw_variances)):
            return super()._fit_parameters(sample, **settings)
        with torch.no_grad():
            blocks, (noise, _) = self._blocks(), self._cell_noise_terms()
            X, frame = sample.X[blocks.site], kernel.frame(sample.X)
            matrices = torch.cat([noise.new_empty(TERMS, len(X), len(X)), noise])
            frame.terms(frame.features(X), matrices)
            start = torch.cat([kernel.variances, self._noise_weights()])
            prior = Prior(
                100 * start,
                torch.full_like(start, 0.1),
                torch.ones_like(start),
                torch.full_like(start, SMALLEST),
            )
            found = fit_variances(
                matrices,
                blocks.cells.mean,
                start,
                prior,
                _STEPS,
                blocks.repeats,
                slice(TERMS, None),
            )
            raw = (kernel.raw_variances, self.shared_noise.raw_variances, self.likelihood.raw_noise)
            for parameter, values in zip(raw, found.split([len(p) for p in raw]), strict=True):
                parameter.copy_(values.log())

    def _site_noise(self, sample: Sample) -> Tensor:
        if self._labels is None:
            return super()._site_noise(sample)
        X, _, size, _, known = self.sites()
        return torch.where(known.isnan(), self._replication_noise(X) / size, known)

    def _without_each_site(self, sample: Sample, noise: Tensor) -> tuple[Tensor, Tensor]:
        if self._labels is None:
            return super()._without_each_site(sample, noise)
        process, site = self.solved(), self._blocks().site
        assert isinstance(process, KrigingProcess)
        groups = [(site == i).nonzero()[:, 0] for i in range(len(sample.X))]
        return process.without_groups(sample.X, groups)

    def _check_fit(self) -> None:
        if self._labels is None:
            super()._check_fit()


def is_same(a: Tensor, b: Tensor) -> Tensor:
    """Whether each of `... x n x d` points is each of `... x m x d` others."""
    return torch.cdist(a.detach(), b.detach().expand(*a.shape[:-2], -1, -1), p=torch.inf) == 0
