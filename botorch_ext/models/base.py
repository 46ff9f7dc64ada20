"""BoTorch's model contract, once, for every model of this package."""

import copy
import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import ModelFittingError, OptimizationWarning, UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.utils.datasets import SupervisedDataset
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_ext.checks import check_choice
from botorch_ext.linalg.process import ConditionedProcess, Process
from botorch_ext.models.data import (
    PartlyKnown,
    Rows,
    Summary,
    check_finite,
    check_variances,
    output_scale,
    pool,
    read_rows,
)
from botorch_ext.models.fitting import Start, minimize_loss, with_priors
from botorch_ext.models.noise import NoiseCurve, Sample, interpolate_known_noise, noise_likelihood
from botorch_ext.models.posterior import joint_distribution
from botorch_ext.models.snapshot import Snapshot
from botorch_ext.models.transforms import (
    affine_map,
    prepare_input_transform,
    prepare_outcome_transform,
    transform_rows,
)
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


class _Pooled(NamedTuple):
    """The sites that follow from some rows and from one state of the outcome transform."""

    rows: Rows
    snapshot: Snapshot
    sites: Rows


class SimulationGP(GPyTorchModel, ExactGP, FantasizeMixin):
    """A Gaussian process on pooled replications, with noise that may depend on x.

    The user's rows, untransformed, are the only stored data. All else is derived from them and
    from the parameters, and is derived again whenever either changes. A subclass supplies
    `_solve` and `_loss`, both of which see only a `Sample`.
    """

    _num_outputs = 1
    _supports_batched_models = False

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor | Summary,
        train_Yvar: Tensor | None,
        input_transform: Any,
        outcome_transform: Any,
    ) -> None:
        rows = read_rows(train_X, train_Y, train_Yvar)
        sites = pool(rows)[0]
        self._check_sites(sites.X)
        input_transform = prepare_input_transform(input_transform, sites.X.to(rows.X))
        outcome_transform = prepare_outcome_transform(outcome_transform, rows, sites)
        pooled = _pool_transformed(outcome_transform, rows)
        ExactGP.__init__(self, None, None, noise_likelihood(pooled.sites).to(rows.X))
        # BoTorch tests `hasattr`, so an absent transform must not be stored as None.
        if input_transform is not None:
            self.input_transform = input_transform
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform
        self.noise_curve = NoiseCurve(rows.X)
        self._rows = rows
        self._fantasies: tuple[Rows, ...] = ()
        self._cache: _Derived | None = None
        self._pooled: _Pooled | None = pooled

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

    @abstractmethod
    def _loss(self, sample: Sample) -> Tensor:
        """The negative log likelihood of the site means, differentiable in the parameters."""

    def _check_sites(self, X: Tensor) -> None:
        """Refuse untransformed sites that the model cannot take. Runs before anything is built."""

    def _starts(self, sample: Sample) -> list[Start]:
        """Raw parameter values to try besides the present ones, before the search."""
        return []

    def _fit_parameters(self, sample: Sample, **settings: Any) -> None:
        """Estimate all but the noise curve. `settings` are those of `minimize_loss`."""
        minimize_loss(self, self._objective(sample), self._starts(sample), **settings)

    def _without_each_site(self, sample: Sample, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance at each site given the others. A solver may know a quicker way."""
        return without_each_site(self._solved(), sample, noise, self._solve)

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
        affine = self._affine_map()
        shift, scale = affine or (0.0, 1.0)
        dtype = X.dtype if X.is_floating_point() else self._rows.X.dtype
        normal = joint_distribution(
            self._process(), self._inputs(X), dtype, noise, shift, scale, bool(self.batch_shape)
        )
        posterior: Posterior = GPyTorchPosterior(normal)
        if affine is None:
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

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
        self._refuse_fantasies("be cross-validated")
        shift, scale = self._require_affine_map("leave_one_out")
        sample = self._sample()
        noise = sample.noise(self.likelihood.noise)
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

    # Fitting

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        closure: Callable[..., Any] | None = None,
        closure_kwargs: dict[str, Any] | None = None,
        optimizer_kwargs: dict[str, Any] | None = None,
        optimizer: Callable[..., Any] | None = None,
        **retries: Any,
    ) -> MarginalLogLikelihood:
        """Fit the noise curve and then all else. `fit_gpytorch_mll` calls this.

        `optimizer_kwargs` may hold L-BFGS-B's `options` and `timeout_sec`, or else the arguments
        of a BoTorch `optimizer`. If the fit fails, the model warns and keeps its parameters.
        """
        _check_mll(mll)
        settings = optimizer_kwargs or {}
        if closure is not None or closure_kwargs is not None:
            raise UnsupportedError("This model owns its loss. Leave out `closure` and its kwargs.")
        if retries:
            raise UnsupportedError(
                f"This model chooses its own starting points and fits once. Leave out {[*retries]}."
            )
        if optimizer is None:
            for key in settings:
                check_choice("optimizer_kwargs key", key, ("options", "timeout_sec"))
        self._fit(
            None if optimizer is None else lambda: optimizer(mll.train(), **settings), settings
        )
        return mll.eval()

    def _fit(
        self, search: Callable[[], Any] | None = None, settings: Mapping[str, Any] | None = None
    ) -> bool:
        """Fit in float64, by `search` if given, and say whether that succeeded."""
        self._refuse_fantasies("be fitted")
        before = {name: value.clone() for name, value in self.state_dict().items()}
        dtype = self._rows.X.dtype
        try:
            self.double()
            sample = self._fit_noise_curve()
            if search is None:
                self._fit_parameters(sample, **(settings or {}))
            else:
                search()
        except (ModelFittingError, torch.linalg.LinAlgError) as error:
            self.load_state_dict(before)
            message = f"The fit failed, so the model keeps its earlier parameters. {error}"
            warnings.warn(message, OptimizationWarning, stacklevel=4)
            return False
        finally:
            self.to(dtype)
        return True

    def compute_custom_loss(self, mll: MarginalLogLikelihood) -> Tensor:
        """The loss that `custom_fit` minimises, per site, for BoTorch's own optimisers."""
        _check_mll(mll)
        sample = self._sample()
        return self._objective(sample)() / len(sample.y)

    def _fit_noise_curve(self) -> Sample:
        self.noise_curve.fit(self._sites())
        sample = self._sample()
        if sample.spread > 0 and self.likelihood.raw_noise.requires_grad:
            with torch.no_grad():
                self.likelihood.raw_noise.copy_((sample.spread / sample.dof).log())
        return sample

    def _objective(self, sample: Sample) -> Callable[[], Tensor]:
        transform = getattr(self, "input_transform", None)
        warped = transform is not None and any(p.requires_grad for p in transform.parameters())
        raw_X = self._sites().X

        def loss() -> Tensor:
            value = self._loss(
                sample._replace(X=self._training_inputs(raw_X)) if warped else sample
            )
            return value + sample.replication_loss(self.likelihood.noise) if sample.dof else value

        return with_priors(self, loss)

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
        affine = self._affine_map()
        learnt = known is None and bool(self._rows.known.isnan().any())
        known = self._replication_noise(X) if known is None else known
        known = known.expand(*known.shape[:-1], X.shape[-2])
        if plain and not self._fantasies and (learnt or affine):
            given = None if learnt or not affine else known * affine[1] ** 2
            return self._with_rows(self._rows.extend(Rows.single(X, Y[:, 0], given)))
        new = transform_rows(getattr(self, "outcome_transform", None), Rows.single(X, Y[..., 0]))
        self._solved()
        twin = copy.deepcopy(self, {id(self._fantasies): self._fantasies})
        twin._fantasies = (*self._fantasies, new._replace(known=known))
        twin._cache = self._cache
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
        """Replace the sites or their means, in the units of `train_inputs` and `train_targets`.

        With as many sites as before, each keeps its replication count and its noise.
        """
        self._refuse_fantasies("have its data replaced")
        sites = pool(self._rows)[0].map(lambda column: column.to(self._rows.X))
        X, Y = sites.X, sites.mean.unsqueeze(-1)
        if inputs is not None:
            X = inputs if isinstance(inputs, Tensor) else inputs[0]
            if hasattr(self, "input_transform") and not self.training:
                X = self.input_transform.untransform(X)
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
        self._rows, self._cache = rows, None

    def _with_rows(self, rows: Rows) -> Self:
        """A copy of the model, with the same parameters and transforms, on other data."""
        self._check_sites(pool(rows)[0].X)
        return copy.deepcopy(self, {id(self._rows): rows})

    # Views of the data for BoTorch and GPyTorch

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The distinct sites: as in BoTorch, transformed in eval mode and not in train mode."""
        X = self._stack(lambda rows: rows.X, event_dims=2)
        return ((X if self.training else self._training_inputs(X).detach()).to(self._rows.X),)

    @train_inputs.setter
    def train_inputs(self, value: Any) -> None:
        _refuse_assignment(value)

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
        parts = [column(rows) for rows in (self._sites(), *self._fantasies)]
        parts = [part.expand(*self.batch_shape, *part.shape[-event_dims:]) for part in parts]
        return torch.cat(parts, -event_dims)

    # Module behaviour

    def train(self, mode: bool = True) -> Self:
        """Set the mode. The transforms stay as they were learnt at construction."""
        Module.train(self, mode)
        for name in ("input_transform", "outcome_transform"):
            if hasattr(self, name):
                getattr(self, name).eval()
        return self

    def eval(self) -> Self:
        """Leave train mode."""
        return self.train(False)

    def _set_transformed_inputs(self) -> None:
        """Do nothing. A `ModelListGP` calls this to overwrite its members' data as modes change."""

    _revert_to_original_inputs = _set_transformed_inputs

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load parameters. With `keep_transforms=False` the model's own transforms stay."""
        if not keep_transforms:
            prefixes = ("input_transform.", "outcome_transform.")
            own = {k: v for k, v in self.state_dict().items() if k.startswith(prefixes)}
            state_dict = {**state_dict, **own}
        if assign:
            self.to(state_dict["noise_curve.offset"])
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # How torch moves a module; the data must move with it.
        self._rows = self._rows.map(fn)
        self._fantasies = tuple(rows.map(fn) for rows in self._fantasies)
        return torch.nn.Module._apply(self, fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None, "_pooled": None}

    # From the user's units to the solver's

    def _derived(self) -> _Derived:
        if self._cache is None or not self._cache.snapshot.matches(self):
            self._cache = _Derived(Snapshot(self))
        return self._cache

    def _sites(self) -> Rows:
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
    def _sample(self) -> Sample:
        sites = self._sites()
        learnt, curve = sites.known.isnan(), self.noise_curve(sites.X)
        return Sample(
            X=self._training_inputs(sites.X),
            y=sites.mean,
            known=sites.known.nan_to_num(0.0),
            unit=learnt * curve / sites.size,
            dof=(sites.size - 1)[learnt].sum(),
            spread=(sites.spread / curve)[learnt].sum(),
        )

    def _solved(self) -> Process:
        derived = self._derived()
        if derived.process is None:
            with torch.no_grad():
                derived.process = self._solve(self._sample())
        return derived.process

    def _process(self) -> Process:
        """The posterior, with inputs as `_inputs` gives them and outputs in transformed units."""
        process = self._solved()
        for rows in self._fantasies:
            scale = output_scale(self._sites()).square()
            X, y, noise = self._inputs(rows.X), rows.mean.double(), rows.known.double()
            process = ConditionedProcess(process, X, y, noise, scale)
        return process

    def _inputs(self, X: Tensor) -> Tensor:
        self._check_points(X)
        return self.transform_inputs(X.to(self._rows.X.dtype)).double()

    def _training_inputs(self, X: Tensor) -> Tensor:
        if hasattr(self, "input_transform"):
            X = self.input_transform.preprocess_transform(X.to(self._rows.X.dtype))
        return X.double()

    def _replication_noise(self, X: Tensor) -> Tensor:
        """The `... x n` variances of one replication at untransformed `X`, in transformed units."""
        self._check_points(X)
        if self._rows.known.isnan().any():
            return self.likelihood.noise.detach() * self.noise_curve(X.double())
        return interpolate_known_noise(self._sites(), X.double())

    def _affine_map(self) -> tuple[Any, Any] | None:
        return affine_map(getattr(self, "outcome_transform", None))

    def _require_affine_map(self, purpose: str) -> tuple[Any, Any]:
        if (affine := self._affine_map()) is None:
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

    def _refuse_fantasies(self, action: str) -> None:
        if self._fantasies:
            raise UnsupportedError(f"A fantasy model cannot {action}. Use the model it came from.")


@DrawMatheronPaths.register(SimulationGP)
@DrawKernelFeaturePaths.register(SimulationGP)
def _refuse_paths(model: SimulationGP, **settings: Any) -> NoReturn:
    raise UnsupportedError(
        f"{type(model).__name__} estimates its trend, so it has no proper prior to draw paths "
        "from. For Thompson sampling, use `MaxPosteriorSampling` on a set of candidates."
    )


@torch.no_grad()
def _pool_transformed(transform: Any, rows: Rows) -> _Pooled:
    return _Pooled(rows, Snapshot(transform), pool(transform_rows(transform, rows))[0])


def _read_noise(name: str, noise: Tensor) -> Tensor:
    if noise.ndim < 2 or noise.shape[-1] != 1:
        raise ValueError(f"`{name}` must be ... x n x 1, not {tuple(noise.shape)}.")
    check_variances(name, noise)
    return noise[..., 0].double()


def _check_mll(mll: MarginalLogLikelihood) -> None:
    if type(mll) is not ExactMarginalLogLikelihood:
        raise UnsupportedError(
            f"This model cannot be fitted by {type(mll).__name__}. Use "
            "`ExactMarginalLogLikelihood(model.likelihood, model)`."
        )


def _refuse_assignment(value: Any) -> None:
    if value is not None:
        raise UnsupportedError("Training data cannot be assigned. Use `set_train_data`.")
