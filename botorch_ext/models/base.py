"""BoTorch's model contract, once, for every model of this package: predicting and conditioning."""

import copy
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.utils.datasets import SupervisedDataset
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from botorch_ext.linalg.process import ConditionedProcess, Process
from botorch_ext.models.data import (
    PartlyKnown,
    Rows,
    Summary,
    check_finite,
    check_variances,
    output_scale,
    pool,
)
from botorch_ext.models.estimation import EstimableModel
from botorch_ext.models.posterior import joint_distribution
from botorch_ext.models.reader import Reader
from botorch_ext.models.sample import Sample
from botorch_ext.models.snapshot import Snapshot
from botorch_ext.models.transforms import transform_rows
from botorch_ext.models.validation import LeaveOneOut, add_other_rows, without_each_site

_NO_PRIOR = (
    "{} estimates its trend, so it has no proper prior for `forward` to return. Use "
    "`model.posterior(X)` to predict, `fit_gpytorch_mll` to fit, and `model.leave_one_out()` or "
    "folds to cross-validate."
)


@dataclass
class _Derived:
    """What follows from the data and from one state of the parameters."""

    snapshot: Snapshot
    process: Process | None = None


class SimulationGP(EstimableModel, FantasizeMixin):
    """A Gaussian process on pooled replications, with noise that may depend on x.

    The user's rows, untransformed, are the only stored data. All else is derived from them and
    from the parameters, and is derived again whenever either changes. A subclass supplies
    `_solve` and `_loss`, both of which see only a `Sample`.
    """

    _num_outputs = 1
    _supports_batched_models = False
    _cache: _Derived | None = None

    @classmethod
    def from_summary(cls, X: Tensor, mean: Any, variance: Any, count: Any, **options: Any) -> Self:
        """Build the model that the raw rows would give, from their statistics at each site.

        Args:
            X: The `n x d` sites.
            mean: The `n` (or `n x 1`) sample means.
            variance: The sample variances of one replication, with divisor `count - 1`. They
                carry no information where `count` is 1, and may be NaN there.
            count: The numbers of replications.
            options: The constructor's other arguments.
        """
        return cls(X, Summary(mean, variance, count), **options)

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """The constructor's arguments for a dataset. As in Ax, a NaN in `Yvar` means unknown."""
        inputs: dict[str, Any] = super().construct_inputs(training_data)
        if training_data.Yvar is not None and training_data.Yvar.isnan().any():
            inputs["train_Yvar"] = PartlyKnown(training_data.Yvar)
        return {**inputs, **options}

    # What a subclass supplies

    @abstractmethod
    def _solve(self, sample: Sample) -> Process:
        """The posterior at the present parameters. It must hold copies of them, not the modules."""

    def _site_noise(self, sample: Sample) -> Tensor:
        """The variance of each site's mean."""
        return sample.noise(self.likelihood.noise)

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
        if self.training:
            self.eval()
        noise = None
        if isinstance(observation_noise, Tensor):
            noise = _read_noise("observation_noise", observation_noise)
        elif observation_noise:
            noise = self._replication_noise(X)
        affine = self.affine_map()
        shift, scale = affine or (0.0, 1.0)
        dtype = X.dtype if X.is_floating_point() else self._rows.X.dtype
        normal = joint_distribution(
            self._process(), self.inputs(X), dtype, noise, shift, scale, bool(self.batch_shape)
        )
        posterior: Posterior = GPyTorchPosterior(normal)
        if affine is None:
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def reader(self, purpose: str) -> Reader:
        """The posterior for the package's own use. `purpose` names that use in an error."""
        units = self._require_affine_map(purpose)
        return Reader(self._process(), self.inputs, self._replication_noise, *units)

    def noise_variance(self, X: Tensor) -> Tensor:
        """The variance of one replication at `... x n x d` points: `... x n x 1`, user's units."""
        scale = self._require_affine_map("noise_variance")[1]
        dtype = X.dtype if X.is_floating_point() else self._rows.X.dtype
        return (scale**2 * self._replication_noise(X)).unsqueeze(-1).to(dtype)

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

    def __call__(self, X: Tensor) -> MultivariateNormal:
        """As in GPyTorch: in eval mode, the posterior with inputs and outputs transformed."""
        if self.training:
            return self.forward(X)
        batched = bool(self.batch_shape)
        return joint_distribution(self._process(), X.double(), X.dtype, batched=batched)

    def forward(self, X: Tensor) -> MultivariateNormal:
        """Refuse, because callers take this for the prior and would lose the trend's variance."""
        raise UnsupportedError(_NO_PRIOR.format(type(self).__name__))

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
        self.solved()
        twin = copy.deepcopy(self, {id(self._fantasies): self._fantasies})
        twin._fantasies, twin._cache = (*self._fantasies, new._replace(known=known)), self._cache
        return twin

    def get_fantasy_model(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, because callers disagree on whether the new data are transformed already."""
        raise UnsupportedError(
            "Use `model.condition_on_observations(X, Y)`. For a `ModelListGP`, call it on each of "
            "its `models`, and put the results in a new `ModelListGP`."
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
        return {**super().__getstate__(), "_cache": None, "_pooled": None}

    def _derived(self) -> _Derived:
        if self._cache is None or not self._cache.snapshot.matches(self):
            self._cache = _Derived(Snapshot(self))
        return self._cache

    def solved(self) -> Process:
        """The posterior without any fantasies: the same object until the model changes."""
        derived = self._derived()
        if derived.process is None:
            with torch.no_grad():
                derived.process = self._solve(self.sample())
        return derived.process

    def _process(self) -> Process:
        """The posterior, with inputs as `inputs` gives them and outputs in transformed units."""
        process = self.solved()
        for rows in self._fantasies:
            scale = output_scale(self.sites()).square()
            X, y, noise = self.inputs(rows.X), rows.mean.double(), rows.known.double()
            process = ConditionedProcess(process, X, y, noise, scale)
        return process


@DrawMatheronPaths.register(SimulationGP)
@DrawKernelFeaturePaths.register(SimulationGP)
def _refuse_paths(model: SimulationGP, **settings: Any) -> NoReturn:
    raise UnsupportedError(
        f"{type(model).__name__} estimates its trend, so it has no proper prior to draw paths "
        "from. For Thompson sampling, use `MaxPosteriorSampling` on a set of candidates."
    )


def _read_noise(name: str, noise: Tensor) -> Tensor:
    if noise.ndim < 2 or noise.shape[-1] != 1:
        raise ValueError(f"`{name}` must be ... x n x 1, not {tuple(noise.shape)}.")
    check_variances(name, noise)
    return noise[..., 0].double()
