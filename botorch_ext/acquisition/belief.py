"""What a model believes about candidates and a baseline, signed so that lower is better."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling.pathwise.utils import get_train_inputs, get_train_targets
from torch import Tensor

from botorch_ext.linalg.cholesky import stable_cholesky, whiten
from botorch_ext.models.core.base import SimulationGP
from botorch_ext.models.core.batch import ModelBatch
from botorch_ext.models.core.reader import Reader
from botorch_ext.models.core.snapshot import Snapshot
from botorch_ext.models.core.stream_model import StreamKrigingGP
from botorch_ext.models.data import Rows, input_scale, pool

_SMALLEST_VARIANCE = 1e-14  # of `Belief.scale`
_CHUNK = 256  # candidates in one joint posterior with the baseline


class Joint(NamedTuple):
    """`b` sets of `q` candidates. The covariances are None unless they were asked for."""

    mean: Tensor  # b x q
    variance: Tensor  # b x q
    within: Tensor | None  # b x q x q
    to_baseline: Tensor | None  # b x q x m


class Belief(ABC):
    """A model's Gaussian posterior of the objective times `sign`, in float64.

    Attributes:
        X: The `m x d` baseline.
        mean: The posterior mean there.
        variance: The posterior variance there.
    """

    X: Tensor
    mean: Tensor
    variance: Tensor

    def __init__(self, model: Model, transform: PosteriorTransform | None, sign: float) -> None:
        self.model, self.transform, self.sign = model, transform, sign

    @abstractmethod
    def is_current(self) -> bool:
        """Whether the model is as it was when this belief was formed."""

    @abstractmethod
    def joint(self, X: Tensor, within: bool, to_baseline: bool) -> Joint:
        """The posterior at the `b x q x d` candidates."""

    @abstractmethod
    def noise(self, X: Tensor) -> Tensor:
        """The `b x q` variances that the model expects of observations at `X`."""

    def _baseline_covariance(self) -> Tensor:
        covariance = self.joint(self.X[None], within=True, to_baseline=False).within
        assert covariance is not None
        return covariance[0]

    @property
    def rivals(self) -> Tensor:
        """The last points of the baseline, in the user's units: those that can be the best."""
        return self.X

    @cached_property
    def scale(self) -> Tensor:
        """A variance of the size of the objective's, against which rounding is judged."""
        scale = self.mean.var(correction=0) + self.variance.max()
        return torch.where(scale > 1e-200, scale, 1e-200)

    @cached_property
    def floor(self) -> Tensor:
        """The smallest variance that is not rounding residue."""
        return _SMALLEST_VARIANCE * self.scale

    @cached_property
    def baseline_factor(self) -> Tensor:
        """The Cholesky factor of the posterior covariance at the baseline."""
        with torch.no_grad():
            return stable_cholesky(self._baseline_covariance(), self.scale)

    @cached_property
    def observed(self) -> Tensor:
        """The mean observed objective at each baseline point, and infinity where there is none."""
        sites = self.sites()
        width = input_scale(sites.X)
        distance, nearest = torch.cdist(self.X / width, sites.X / width, p=torch.inf).min(-1)
        if not (distance < 1e-6).any():
            raise ValueError(
                "This criterion needs observed outputs, but no point of `X_baseline` is in the "
                "model's training data. Leave `X_baseline` out, or include training points."
            )
        return torch.where(distance < 1e-6, self.sign * sites.mean[nearest], torch.inf)

    def sites(self) -> Rows:
        with torch.no_grad():
            X, Y, rows = _training_data(self.model)
            y = Y[:, 0] if self.transform is None else self.transform.evaluate(Y, X=X)
        rows = Rows.single(X, y.reshape(-1)) if rows is None else rows._replace(mean=y.reshape(-1))
        return pool(rows)[0]


def form_belief(
    model: Model, X_baseline: Tensor | None, transform: PosteriorTransform | None, sign: float
) -> Belief:
    """The quickest belief that is right for `model`. The default baseline is its training sites."""
    model.eval()
    if model.batch_shape:
        raise UnsupportedError(
            "These criteria need one Gaussian posterior, but `model` is a batch or an ensemble. "
            "Use a Monte Carlo criterion such as `qLogNoisyExpectedImprovement`."
        )
    X = _training_inputs(model) if X_baseline is None else X_baseline
    X = pool(Rows.single(X.detach(), X.new_zeros(len(X))))[0].X
    return belief_at(model, X, transform, sign)


def belief_at(model: Model, X: Tensor, transform: PosteriorTransform | None, sign: float) -> Belief:
    """`form_belief` for a baseline that is taken just as it is."""
    model, transform = narrowed(model, transform)
    check_one_to_one(model)
    linear = transform is None or type(transform) is ScalarizedPosteriorTransform
    with torch.no_grad():
        if isinstance(model, SimulationGP) and model.affine_map() is not None and linear:
            return SolverBelief(model, X, transform, sign)
        return _PosteriorBelief(model, X, transform, sign)


def check_one_to_one(model: Model) -> None:
    """Refuse a model that answers with several values for each point."""
    if any(step.is_one_to_many for step in model.modules() if isinstance(step, InputTransform)):
        raise UnsupportedError(
            "These criteria need one value a point, but the `input_transform` is one-to-many. Use "
            "a Monte Carlo criterion with a risk measure as its `objective`."
        )


def narrowed(model: Model, transform: Any) -> tuple[Any, Any]:
    """The one member of `model` that `transform` reads, if it is ours, and its transform."""
    members = _members(model)
    if type(transform) is not ScalarizedPosteriorTransform or members[0] is model:
        return model, transform
    weights: Any = transform.weights
    read = weights.nonzero()[:, 0].tolist()
    one_each = len(members) == model.num_outputs == len(weights)
    if not one_each or len(read) != 1 or not isinstance(members[read[0]], SimulationGP):
        return model, transform
    return members[read[0]], ScalarizedPosteriorTransform(weights[read], transform.offset)


class SolverBelief(Belief):
    """Asks our models' solvers directly, and reuses their work on the baseline."""

    model: SimulationGP

    def __init__(self, model: SimulationGP, X: Tensor, transform: Any, sign: float) -> None:
        super().__init__(model, transform, sign)
        reader = model.reader("an acquisition function")
        if transform is not None:
            if len(transform.weights) != 1:
                raise ValueError(
                    "`posterior_transform` needs one weight: the model has one output."
                )
            reader = reader.times(transform.weights[0].double(), plus=transform.offset)
        self._solved = model.solved()
        self._read(reader.times(sign), X)

    def _read(self, reader: Reader, X: Tensor) -> None:
        self._reader, self.X, self._baseline = reader, X, reader.predict(X)
        self.mean, self.variance = self._baseline[:2]

    def is_current(self) -> bool:
        return self.model.solved() is self._solved

    def joint(self, X: Tensor, within: bool, to_baseline: bool) -> Joint:
        at_X = self._reader.predict(X)
        return Joint(
            at_X.mean,
            at_X.variance,
            self._reader.covariance(at_X, at_X) if within else None,
            self._reader.covariance(at_X, self._baseline) if to_baseline else None,
        )

    def noise(self, X: Tensor) -> Tensor:
        return self._reader.noise(X)

    def on_stream(self, stream: int, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Replications on one stream at the `b x q x d` candidates.

        Returns:
            The `b x (m + q)` means at the baseline and the candidates, the replications'
            covariances with the response there, and those among themselves.
        """
        reader, at_X = self._reader, self._reader.predict(X)
        assert isinstance(self.model, StreamKrigingGP)
        outputs, among = self.model.outputs_on(stream, X)
        cross = [reader.process.covariance(outputs, at.factors) for at in (self._baseline, at_X)]
        means = torch.cat([self.mean.expand(len(X), -1), at_X.mean], -1)
        return means, reader.scale**2 * torch.cat(cross, -1), reader.scale**2 * among


class _PosteriorBelief(Belief):
    """Works through `model.posterior`, so it serves any model whose posterior is Gaussian."""

    def __init__(self, model: Model, X: Tensor, transform: Any, sign: float) -> None:
        super().__init__(model, transform, sign)
        self._dtype = next((p.dtype for p in model.parameters()), torch.float64)
        self.X, (self.mean, covariance) = X, self._moments(X)
        self.variance = covariance.diagonal()
        self._snapshot, self._data = Snapshot(model), _data_tensors(model)

    def is_current(self) -> bool:
        same_data = all(a is b for a, b in zip(self._data, _data_tensors(self.model), strict=True))
        return same_data and self._snapshot.matches(self.model)

    def joint(self, X: Tensor, within: bool, to_baseline: bool) -> Joint:
        if not to_baseline:
            mean, covariance = self._moments(X)
            return Joint(mean, covariance.diagonal(dim1=-2, dim2=-1), covariance, None)
        # One joint posterior for many candidates, so that the baseline's block is formed once.
        m, q, parts = len(self.X), X.shape[-2], []
        for chunk in X.split(max(1, _CHUNK // q)):
            b = len(chunk)
            mean, covariance = self._moments(torch.cat([self.X, chunk.flatten(0, 1).double()]))
            blocks = covariance[m:, m:].reshape(b, q, b, q).diagonal(dim1=0, dim2=2)
            cross = covariance[m:, :m].reshape(b, q, m)
            parts.append((mean[m:].reshape(b, q), blocks.permute(2, 0, 1), cross))
        mean, covariance, cross = (torch.cat(part) for part in zip(*parts, strict=True))
        return Joint(mean, covariance.diagonal(dim1=-2, dim2=-1), covariance, cross)

    def noise(self, X: Tensor) -> Tensor:
        difference = self._moments(X, observation_noise=True)[1] - self._moments(X)[1]
        return difference.diagonal(dim1=-2, dim2=-1)

    def _moments(self, X: Tensor, observation_noise: bool = False) -> tuple[Tensor, Tensor]:
        posterior = self.model.posterior(
            X.to(self._dtype),
            observation_noise=observation_noise,
            posterior_transform=self.transform,
        )
        if not isinstance(posterior, GPyTorchPosterior) or (
            posterior.mean.shape != (*X.shape[:-1], 1)
        ):
            raise UnsupportedError(
                "These criteria need a Gaussian posterior with one value a point. Transform "
                "`train_Y` yourself in place of a nonlinear `outcome_transform`, or use a Monte "
                "Carlo criterion such as `qLogNoisyExpectedImprovement`."
            )
        normal = posterior.distribution
        return self.sign * normal.mean.double(), normal.covariance_matrix.double()


class Believed(Belief):
    """The belief `before`, once the `pending` points have returned their posterior means.

    They join the baseline, at its end. `noise` gives the variances of their outputs.
    """

    @torch.no_grad()
    def __init__(self, before: Belief, pending: Tensor, noise: Callable[[Tensor], Tensor]) -> None:
        super().__init__(before.model, before.transform, before.sign)
        self.before, self.pending, self.scale = before, pending, before.scale
        points, m = pending.double(), len(before.X)
        self._wider = belief_at(
            self.model, torch.cat([before.X, points]), self.transform, self.sign
        )
        self.X, self.mean = self._wider.X, self._wider.mean
        cross = self._wider.joint(points[None], within=False, to_baseline=True).to_baseline
        assert cross is not None
        observed = cross[0, :, m:] + (noise(points[None])[0] + 100 * self.floor).diag()
        self._factor = stable_cholesky(observed, self.scale)
        self._gain = whiten(self._factor, cross[0].mT)
        self.variance = self._wider.variance - self._gain.square().sum(-1)

    def is_current(self) -> bool:
        return self.before.is_current()

    def joint(self, X: Tensor, within: bool, to_baseline: bool) -> Joint:
        mean, variance, among, cross = self._wider.joint(X, within, to_baseline=True)
        assert cross is not None
        gain = whiten(self._factor, cross[..., len(self.before.X) :])
        among = None if among is None else among - gain @ gain.mT
        return Joint(mean, variance - gain.square().sum(-1), among, cross - gain @ self._gain.mT)

    def noise(self, X: Tensor) -> Tensor:
        return self.before.noise(X)


def _members(model: Model) -> list[Model]:
    return list(
        model.members if isinstance(model, ModelBatch) else getattr(model, "models", [model])
    )


def _data_tensors(model: Model) -> list[Any]:
    """The objects that `set_train_data` replaces."""
    return [
        part.rows.mean if isinstance(part, SimulationGP) else getattr(part, "train_targets", None)
        for member in _members(model)
        for part in _members(member)
    ]


def _own_inputs(model: Model) -> Tensor:
    if isinstance(model, SimulationGP):
        return torch.cat([model.rows.X, *(rows.X.to(model.rows.X) for rows in model.fantasies)])
    if isinstance(model, ModelBatch):
        return _training_inputs(model)
    if getattr(model, "train_inputs", None) is None:
        raise UnsupportedError("`model` does not show its training data. Pass `X_baseline`.")
    X = get_train_inputs(model)[0]
    return X[0] if X.ndim > 2 else X  # a multi-output model repeats them for each output


def _training_inputs(model: Model) -> Tensor:
    return torch.cat([_own_inputs(part) for part in _members(model)])


def _training_data(model: Model) -> tuple[Tensor, Tensor, Rows | None]:
    """The untransformed `n x d` inputs and `n x m` outputs, and their weights if we have them."""
    if isinstance(model, SimulationGP):
        model.refuse_fantasies("give observed outputs to this criterion")
        return model.rows.X, model.rows.mean.unsqueeze(-1), model.rows
    if _members(model)[0] is not model:
        parts = [_training_data(part) for part in _members(model)]
        if not all(torch.equal(part[0], parts[0][0]) for part in parts):
            raise UnsupportedError(
                "This criterion needs the observed objective, but the outputs were observed at "
                "different points. Use `AugmentedExpectedImprovement`."
            )
        return parts[0][0], torch.cat([part[1] for part in parts], -1), parts[0][2]
    X = _own_inputs(model)
    return X, get_train_targets(model).reshape(-1, len(X)).mT, None
