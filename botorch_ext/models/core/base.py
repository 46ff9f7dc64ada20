"""BoTorch's model contract, once, for every model of this package: predicting and conditioning."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_ext.linalg.features import Draws, normal_draws
from botorch_ext.linalg.process import ConditionedProcess, Process
from botorch_ext.models.core.batch import ModelBatch
from botorch_ext.models.core.estimation import EstimableModel
from botorch_ext.models.core.paths import register_paths
from botorch_ext.models.core.posterior import Normal, joint_distribution
from botorch_ext.models.core.reader import Reader
from botorch_ext.models.core.snapshot import Snapshot
from botorch_ext.models.core.splitting import check_outputs, is_several
from botorch_ext.models.data import Rows, Summary, check_finite, check_variances, output_scale, pool
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.data.transforms import is_affine, transform_rows
from botorch_ext.models.fit.validation import LeaveOneOut, add_other_rows, without_each_site


@dataclass
class _Derived:
    """What follows from the data and from one state of the parameters."""

    snapshot: Snapshot
    process: Process | None = None
    noise: Callable[[Tensor], Tensor] | None = None


class SimulationGP(EstimableModel, FantasizeMixin):  # type: ignore[misc]
    """A Gaussian process on pooled replications, with noise that may depend on x.

    The user's rows, untransformed, are the only stored data. All else is derived from them and
    from the parameters, and is derived again whenever either changes. A subclass supplies
    `_solve`, `_loss` and `_covariance`, which see only a `Sample`, and `draw_prior`.

    Given several outputs or a batch of data, the constructor returns a `ModelBatch` of such models.
    """

    _num_outputs = 1
    _supports_batched_models = False
    _cache: _Derived | None = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if is_several(*args, **kwargs):
            return ModelBatch.build(cls, *args, **kwargs)
        return super().__new__(cls)

    @classmethod
    def from_summary(cls, X: Tensor, mean: Any, variance: Any, count: Any, **options: Any) -> Self:
        """Build the model that the raw rows would give, from their statistics at each site.

        Args:
            X: The `n x d` sites.
            mean: The `n` sample means, or `n x m` for `m` outputs.
            variance: The sample variances of one replication, with divisor `count - 1`. They
                carry no information where `count` is 1, and may be NaN there.
            count: The numbers of replications.
            options: The constructor's other arguments.
        """
        return cls(X, Summary(mean, variance, count), **options)

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """The constructor's arguments for a dataset."""
        return {**super().construct_inputs(training_data), **options}

    # What a subclass supplies

    @abstractmethod
    def _solve(self, sample: Sample) -> Process:
        """The posterior at the present parameters. It must hold copies of them, not the modules."""

    @abstractmethod
    def draw_prior(self, shape: torch.Size, features: int) -> Draws:
        """Functions from the prior without its trend, at a copy of the present parameters."""

    def draw_noise(self, shape: torch.Size) -> tuple[Tensor, Tensor]:
        """The `n x d` places of the solver's observations, and `shape x n` draws of their noise."""
        parts = [self._draw_site_noise(shape)]
        for rows in self._fantasies:
            parts.append((self.inputs(rows.X), normal_draws(shape, rows.known)))
        points = [X.expand(*self.batch_shape, -1, -1) for X, _ in parts]
        return torch.cat(points, -2), torch.cat([noise for _, noise in parts], -1)

    def _draw_site_noise(self, shape: torch.Size) -> tuple[Tensor, Tensor]:
        sample = self.sample()
        return sample.X, normal_draws(shape, self._site_noise(sample))

    def _without_each_site(self, sample: Sample, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance at each site given the others. A solver may know a quicker way."""
        return without_each_site(self.solved(), sample, noise, self._solve)

    # Prediction

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """The joint posterior of the mean response at the `... x q x d` points `X`.

        Args:
            X: Points in the user's units.
            output_indices: None or `[0]`: there is one output.
            observation_noise: True adds the variance of one replication. A `... x q x 1` tensor
                adds those variances, which as elsewhere in BoTorch are in transformed units.
            posterior_transform: Applied to the result.
        """
        if output_indices is not None and list(output_indices) != [0]:
            raise ValueError("This model has one output, so `output_indices` must be None or [0].")
        posterior: Posterior = GPyTorchPosterior(self.distribution(X, observation_noise))
        if not is_affine(getattr(self, "outcome_transform", None)):
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def distribution(self, X: Tensor, observation_noise: bool | Tensor = False) -> Normal:
        """`posterior`'s normal law: before the outcome transform is undone, if that is curved."""
        if self.training:
            self.eval()
        derived, X = self._derived(), self.perturbed(X)
        points, noise = self.inputs(X), None
        if isinstance(observation_noise, Tensor):
            noise = _read_noise("observation_noise", observation_noise)
        elif observation_noise:
            noise = self._noise(derived)(X)
        shift, scale = self.affine_map() or (0.0, 1.0)
        dtype = self._answer_dtype(X)
        process = self._process(derived)
        return joint_distribution(
            process, points, dtype, noise, shift, scale, bool(self.batch_shape)
        )

    def reader(self, purpose: str) -> Reader:
        """The posterior for the package's own use. `purpose` names that use in an error."""
        units, derived = self._require_affine_map(purpose), self._derived()
        return Reader(self._process(derived), self.inputs, self._noise(derived), *units)

    def process(self) -> Process:
        """The posterior, with inputs as `inputs` gives them and outputs in transformed units."""
        return self._process(self._derived())

    def noise_variance(self, X: Tensor) -> Tensor:
        """The variance of one replication at `... x n x d` points: `... x n x 1`, user's units."""
        scale = self._require_affine_map("noise_variance")[1]
        noise = scale**2 * self._replication_noise(X)
        return noise.unsqueeze(-1).to(self._answer_dtype(X))

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy of the model, which has only output 0."""
        if len(check_outputs("idcs", idcs, 1)) != 1:
            raise ValueError("This model has one output, so `idcs` must be [0].")
        return copy.deepcopy(self)

    @torch.no_grad()
    def leave_one_out(self, whole_sites: bool = False) -> LeaveOneOut:
        """Predict each training row from all the others.

        The trend is estimated anew each time; the kernel and the noise are not.

        Args:
            whole_sites: Hold out all rows at a site together, and return one result a site. By
                default the other replications at a row's site stay in.
        """
        self.refuse_fantasies("be cross-validated")
        shift, scale = self._require_affine_map("leave_one_out")
        sample = self.sample()
        noise = self._site_noise(sample)
        mean, variance = self._without_each_site(sample, noise)
        mean, variance, noise = shift + scale * mean, scale**2 * variance, scale**2 * noise
        held, site = pool(self._rows)
        if not whole_sites:
            rows = self._rows.map(Tensor.double)
            learnt = (noise * held.size)[site] / rows.size
            held, noise = rows, torch.where(rows.known.isnan(), learnt, rows.known)
            mean, variance = add_other_rows(mean[site], variance[site], rows.mean, noise, site)
        columns = (column.unsqueeze(-1) for column in (held.mean, mean, variance, noise))
        return LeaveOneOut(*(tensor.to(self._rows.X) for tensor in (held.X, *columns)))

    def __call__(self, X: Tensor) -> Normal:
        """As in GPyTorch: the prior in train mode, and the posterior in eval mode.

        `X` is in the units of `train_inputs`, and the result in those of `train_targets`.
        """
        X = X.unsqueeze(-1) if X.ndim == 1 else X
        if self.training:
            return self.forward(X)
        points, batched = self._solver_units(X), bool(self.batch_shape)
        normal = joint_distribution(self.process(), points, X.dtype, batched=batched)
        normal.noise = lambda: self._replication_noise(self._user_units(X))
        return normal

    # New data

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """A copy of the model, with the same parameters and noise curve, given further rows.

        Args:
            X: `... x n x d` points in the user's units.
            Y: `... x n x 1` outputs in the user's units. Batch dimensions make a batch of models.
            noise: Their variances, which as elsewhere in BoTorch are in transformed units. By
                default each row is one replication.
        """
        self._check_points(X)
        if Y.shape[-2:] != (X.shape[-2], 1):
            raise ValueError(f"`Y` must be ... x {X.shape[-2]} x 1, not {tuple(Y.shape)}.")
        check_finite("X", X)
        check_finite("Y", Y)
        known = None if noise is None else _read_noise("noise", noise)
        plain = all(t is None or (t.ndim == 2 and not t.requires_grad) for t in (X, Y, noise))
        affine = self.affine_map()
        learnt = known is None and bool(self._rows.known.isnan().any())
        known = self._replication_noise(X) if known is None else known
        known = known.expand(*known.shape[:-1], X.shape[-2])
        if plain and not self._fantasies and (learnt or affine):
            given = None if learnt or not affine else known * affine[1] ** 2
            return self.with_rows(self._rows.extend(Rows.single(X, Y[:, 0], given)))
        new = transform_rows(getattr(self, "outcome_transform", None), Rows.single(X, Y[..., 0]))
        derived = self._derived()
        twin = copy.deepcopy(self, {id(self._fantasies): self._fantasies})
        twin._fantasies = (*self._fantasies, new._replace(known=known))
        twin._cache = _Derived(derived.snapshot, self._solved(derived))
        return twin

    def get_fantasy_model(self, *args: Any, **kwargs: Any) -> Self:
        """GPyTorch's `(inputs, targets, noise)`, with `... x n` outputs in transformed units."""
        return self._given_targets(*args, **kwargs)

    def _given_targets(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> Self:
        self.eval()
        if self._has_transformed_inputs:
            raise UnsupportedError(
                "Callers disagree on whether `input_transform` has been applied to these points. "
                "Use `model.condition_on_observations(X, Y)`. For a `ModelListGP`, call it on each "
                "of its `models`, and put the results in a new `ModelListGP`."
            )
        Y = targets.unsqueeze(-1)
        if hasattr(self, "outcome_transform"):
            Y = self.outcome_transform.untransform(Y, X=inputs)[0]
        return self.condition_on_observations(
            inputs, Y, None if noise is None else noise.unsqueeze(-1)
        )

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        super().set_train_data(inputs, targets, strict)
        self._cache = None

    def with_rows(self, rows: Rows) -> Self:
        """A copy of the model, with the same parameters and transforms, on other data."""
        self._check_sites(pool(rows)[0].X)
        return copy.deepcopy(self, {id(self._rows): rows})

    # Solving, and keeping the solution

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None, "_pooled": None, "_curve_sites": None}

    def _derived(self) -> _Derived:
        if self._cache is None or not self._cache.snapshot.matches(self):
            self._cache = _Derived(Snapshot(self))
        return self._cache

    def solved(self) -> Process:
        """The posterior without any fantasies: the same object until the model changes."""
        return self._solved(self._derived())

    def _solved(self, derived: _Derived) -> Process:
        if derived.process is None:
            with torch.no_grad():
                derived.process = self._solve(self.sample())
        return derived.process

    def _process(self, derived: _Derived) -> Process:
        process = self._solved(derived)
        for rows in self._fantasies:
            scale = output_scale(self.sites()).square()
            X, y, noise = self.inputs(rows.X), rows.mean.double(), rows.known.double()
            process = ConditionedProcess(process, X, y, noise, scale)
        return process

    def _noise(self, derived: _Derived) -> Callable[[Tensor], Tensor]:
        function = derived.noise = derived.noise or self._noise_function()
        return lambda X: function(X.double())

    def _replication_noise(self, X: Tensor) -> Tensor:
        self._check_points(X)
        return self._noise(self._derived())(X)


register_paths(SimulationGP, ModelBatch)


def _read_noise(name: str, noise: Tensor) -> Tensor:
    if noise.ndim < 2 or noise.shape[-1] != 1:
        raise ValueError(f"`{name}` must be ... x n x 1, not {tuple(noise.shape)}.")
    check_variances(name, noise)
    return noise[..., 0].double()
