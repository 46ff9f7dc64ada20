"""What all criteria share: arguments, direction, constraints, pending points and batches."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict, Unpack

import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor
from torch.nn.functional import pad

from botorch_ext.acquisition.belief import Belief, Joint, form_belief
from botorch_ext.acquisition.constraints import (
    Constraints,
    Feasibility,
    Feasible,
    objective_transform,
    read_constraints,
    read_number,
)
from botorch_ext.checks import check_choice, check_flag
from botorch_ext.linalg.cholesky import whiten
from botorch_ext.models.data import check_points, check_variances

NoiseVariance = float | Tensor | Callable[[Tensor], Any] | None

NEGLIGIBLE = 1e-10  # times a belief's floor stands for 0, whose square root has no gradient
_LIES: dict[str, Callable[[Tensor], Tensor]] = {
    "best": torch.min,
    "mean": torch.mean,
    "worst": torch.max,
}


class Common(TypedDict, total=False):
    """The keyword arguments of `KrigingCriterion`, which every criterion passes on."""

    X_baseline: Tensor | None
    posterior_transform: PosteriorTransform | None
    maximize: bool
    X_pending: Tensor | None
    constant_liar: float | str | None
    constraints: Constraints | None
    objective_index: int | None


class Points(NamedTuple):
    """Posterior means and variances of the objective, signed so that lower is better."""

    mean: Tensor
    variance: Tensor

    @property
    def sd(self) -> Tensor:
        return self.variance.sqrt()


class Moments(NamedTuple):
    """The posterior at `b` candidates and `m` known points: the baseline, and those believed.

    Fields that a criterion does not ask for (see `KrigingCriterion`) are empty or zero.

    Attributes:
        x: The `b` candidates.
        known: The `b x m` known points.
        covariance: The `b x m` posterior covariances between the two.
        noise: The `b` variances of the next observation.
        observed: The `b x m` observed means, infinite where there is none.
        floor: The smallest variance that is not rounding residue.
        is_search: Whether gradients in the candidates are being recorded.
        log_chance: The `b` log probabilities that the candidates are feasible, under constraints.
    """

    x: Points
    known: Points
    covariance: Tensor
    noise: Tensor
    observed: Tensor
    floor: Tensor
    is_search: bool
    log_chance: Tensor | None = None


def at_lowest(ranking: Tensor, values: Tensor) -> Tensor:
    """`values` where `ranking` is lowest along the last dimension."""
    return values.gather(-1, ranking.argmin(-1, keepdim=True)).squeeze(-1)


class KrigingCriterion(AnalyticAcquisitionFunction):
    """A one-point criterion, extended to batches by pretending that points have been observed.

    The value of `q` points is the sum of each one's criterion, given `X_pending` and the points
    before it. Those are taken to return their posterior mean (Kriging believer) or a constant
    (constant liar; Ginsbourger, Le Riche and Carraro, 2010).

    Under `constraints`, the current best is sought among the points whose posterior means meet
    them, and the criterion is weighted by the probability that they hold (Schonlau, Welch and
    Jones, 1998). While neither the baseline nor `X_pending` has such a point, that probability is
    the criterion. In a batch it is then multiplied by the share of the constraints' variance that
    the batch's earlier points leave.

    Args:
        model: A model with a Gaussian posterior.
        X_baseline: The `m x d` points among which the current best is sought. By default, the
            model's training sites.
        posterior_transform: Turns the model's outputs into one objective.
        maximize: Whether higher values of the objective are better.
        X_pending: `p x d` points that are being simulated.
        constant_liar: What pending points are taken to return: a number in the objective's units,
            or the "best", "mean" or "worst" posterior mean of the baseline. None is the believer.
        constraints: Bounds on the means of outputs, by index: `{1: (None, 5.0)}`. A key may also be
            a tuple of weights, for a sum of outputs.
        objective_index: The output to optimise. By default, the one without a constraint.
    """

    # What a subclass's `_score` reads from its `Moments`.
    _uses_covariance = False
    _uses_noise = False
    _uses_observed = False
    _noise_free = False  # variances as if the known points had been observed exactly
    _uses_known = True

    X_baseline: Tensor | None
    X_pending: Tensor | None  # type: ignore[assignment]

    def __init__(
        self,
        model: Model,
        *,
        X_baseline: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
        X_pending: Tensor | None = None,
        constant_liar: float | str | None = None,
        constraints: Constraints | None = None,
        objective_index: int | None = None,
    ) -> None:
        bounds = [] if constraints is None else read_constraints(constraints, model.num_outputs)
        if posterior_transform is None and (bounds or objective_index is not None):
            posterior_transform = objective_transform(model, objective_index, bounds)
        elif objective_index is not None:
            raise ValueError(
                "`posterior_transform` names the objective, so omit `objective_index`."
            )
        super().__init__(model, posterior_transform)
        self._bounds = bounds
        self._feasibility: Feasibility | None = None
        self.maximize = check_flag("maximize", maximize)
        if isinstance(constant_liar, str):
            check_choice("constant_liar", constant_liar, _LIES)
        elif constant_liar is not None:
            constant_liar = read_number("constant_liar", constant_liar)
        self.constant_liar = constant_liar
        if X_baseline is not None:
            check_points("X_baseline", X_baseline, fewest=1)
        self.register_buffer("X_baseline", X_baseline)
        self._renew()
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Replace the `p x d` points that are being simulated."""
        if X_pending is not None:
            check_points("X_pending", X_pending, fewest=0, d=self._belief.X.shape[-1])
        AcquisitionFunction.set_X_pending(self, X_pending)

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The `batch` values of the `batch x q x d` candidates `X`. Higher is better."""
        points = X.flatten(end_dim=-3)
        if self.X_pending is not None:
            points = torch.cat([self.X_pending.to(X).expand(len(points), -1, -1), points], -2)
        first, belief = points.shape[-2] - X.shape[-2], self._current_belief()
        feasible = None if self._feasibility is None else self._feasibility(points, first)
        scores = self._scores(belief, points, first, feasible)
        if feasible is not None:
            # One verdict for the whole batch, since a probability and an improvement do not add.
            has_best = feasible.in_the_mean[:, : -X.shape[-2]].any(-1, keepdim=True)
            log_chance = feasible.log_chance
            if self._uses_known:  # or else the whole batch would go to the likeliest point
                log_chance = log_chance.where(has_best, log_chance + feasible.novelty.log())
            scores = self._weighted(belief, scores, log_chance[:, first:], has_best)
        return self._total(scores).reshape(X.shape[:-2]).to(X.dtype)

    @abstractmethod
    def _score(self, moments: Moments) -> Tensor:
        """The `b` values of one candidate each."""

    def _total(self, scores: Tensor) -> Tensor:
        return scores.sum(-1)

    def _weighted(
        self, belief: Belief, scores: Tensor, log_chance: Tensor, has_best: Tensor
    ) -> Tensor:
        """Allow for the chance of being feasible. `has_best` says if any known point is."""
        # These scores have no zero, so an infeasible point counts as worse than any known one.
        sd = belief.scale.sqrt()
        worst = -belief.mean.max() - sd
        weighted = scores.minimum(worst).lerp(scores, log_chance.exp())
        return weighted.where(has_best, worst + sd * log_chance)

    def _next_noise(self, X: Tensor) -> Tensor:
        return self._belief.noise(X)

    @property
    def _sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    def _form_belief(self) -> Belief:
        return form_belief(self.model, self.X_baseline, self.posterior_transform, self._sign)

    def _renew(self) -> None:
        self._belief = self._form_belief()
        if self._bounds:
            self._feasibility = Feasibility(self.model, self._bounds, self._belief.rivals)

    def _current_belief(self) -> Belief:
        is_current = self._belief.sign == self._sign and self._belief.is_current()
        if not is_current or not (self._feasibility is None or self._feasibility.is_current()):
            self._renew()
        return self._belief

    def _scores(self, belief: Belief, X: Tensor, first: int, feasible: Feasible | None) -> Tensor:
        """Score the points of `X` (`b x t x d`) from index `first` on, believing each in turn."""
        (b, t), m, floor = X.shape[:2], len(belief.X), belief.floor
        joint, baseline = self._joint(belief, X)
        noisy = (self._uses_noise or t > 1) and not self._noise_free
        zero = floor * NEGLIGIBLE
        noise = self._next_noise(X).clamp_min(zero) if noisy else zero.expand(b, t)
        observed = (belief.observed if self._uses_observed else belief.mean[:0]).expand(b, -1)
        cross = (
            observed[:, None, :0].expand(b, t, 0)
            if joint.to_baseline is None
            else joint.to_baseline
        )

        def score(j: int, x: Points, known: Points, covariance: Tensor, noise: Tensor) -> Tensor:
            own = Moments(x, known, covariance, noise, observed, floor, records_gradient(X))
            return self._score(own if feasible is None else _among_feasible(own, feasible, j))

        if t == 1:  # nothing is believed, so no gradient need pass through the baseline
            x = Points(joint.mean.squeeze(1), joint.variance.squeeze(1).clamp_min(floor))
            settled = baseline.where(baseline > floor, zero)
            known = Points(belief.mean.expand(b, m), settled.expand(b, m))
            return score(0, x, known, cross.squeeze(1), noise.squeeze(1)).unsqueeze(-1)

        assert joint.within is not None
        mean = torch.cat([belief.mean.expand(b, m), joint.mean], -1)
        variance = torch.cat([baseline.expand(b, m), joint.variance], -1)
        covariance, scores = torch.cat([cross, joint.within], -1), []
        for j, column in enumerate(range(m, m + t)):
            x = Points(mean[:, column], variance[:, column].clamp_min(floor))
            if j >= first:
                settled = variance[:, :column]
                known = Points(mean[:, :column], settled.where(settled > floor, zero))
                scores.append(score(j, x, known, covariance[:, j, :column], noise[:, j]))
            if j < t - 1:
                y = x.mean if self.constant_liar is None else self._lie(belief).expand(b)
                row = covariance[:, j]
                gain = row / (x.variance + noise[:, j] + 100 * floor).unsqueeze(-1)
                mean, variance = mean + gain * (y - x.mean).unsqueeze(-1), variance - gain * row
                covariance = covariance - gain[:, m:, None] * row.unsqueeze(-2)
                observed = torch.cat([observed, y.unsqueeze(-1)], -1)
        return torch.stack(scores, -1)

    def _joint(self, belief: Belief, X: Tensor) -> tuple[Joint, Tensor]:
        """The posterior at `X`, and the variances at the baseline."""
        several = X.shape[-2] > 1
        joint = belief.joint(X, several, self._uses_covariance or self._noise_free or several)
        if not self._noise_free:
            return joint, belief.variance
        # Noisy outputs add nothing once the exact values are known, so conditioning the posterior
        # on those values gives the variance of the interpolating model.
        mean, variance, within, cross = joint
        assert cross is not None
        explained = whiten(belief.baseline_factor, cross)
        variance = variance - torch.linalg.vecdot(explained, explained)
        within = None if within is None else within - explained @ explained.mT
        exact = Joint(mean, variance, within, torch.zeros_like(cross))
        return exact, torch.zeros_like(belief.variance)

    def _lie(self, belief: Belief) -> Tensor:
        if isinstance(self.constant_liar, str):
            return _LIES[self.constant_liar](belief.mean)
        return self._sign * belief.mean.new_tensor(self.constant_liar)


class ImprovementCriterion(KrigingCriterion):
    """A positive criterion whose `_score` is its logarithm. Its log twin only sets `_log`."""

    def _total(self, scores: Tensor) -> Tensor:
        total = scores.squeeze(-1) if scores.shape[-1] == 1 else scores.logsumexp(-1)
        return total if self._log else total.exp()

    def _weighted(
        self, belief: Belief, scores: Tensor, log_chance: Tensor, has_best: Tensor
    ) -> Tensor:
        return log_chance + (scores.where(has_best, 0.0) if self._uses_known else scores)


class NoiseAwareCriterion(ImprovementCriterion):
    """A criterion that depends on the variance of the next observation.

    Args:
        model: A model with a Gaussian posterior.
        noise_variance: That variance, in the objective's units: a number, or a function from
            `... x q x d` points to `... x q x 1` variances. By default, what the model expects of
            one replication.
        common: See `KrigingCriterion`.
    """

    _uses_noise = True

    def __init__(
        self, model: Model, noise_variance: NoiseVariance = None, **common: Unpack[Common]
    ) -> None:
        super().__init__(model, **common)
        if noise_variance is not None and not callable(noise_variance):
            noise_variance = read_number("noise_variance", noise_variance, low=0.0, closed=True)
        self.noise_variance = noise_variance

    def _next_noise(self, X: Tensor) -> Tensor:
        if self.noise_variance is None:
            return super()._next_noise(X)
        given = self.noise_variance(X) if callable(self.noise_variance) else self.noise_variance
        noise = torch.as_tensor(given, dtype=torch.float64, device=X.device)
        if noise.shape not in ((), X.shape[:-1], (*X.shape[:-1], 1)):
            raise ValueError(
                f"`noise_variance` returned shape {tuple(noise.shape)} for points of shape "
                f"{tuple(X.shape)}. Return one variance a point, `... x q x 1`."
            )
        check_variances("noise_variance", noise)
        return noise.reshape(X.shape[:-1]) if noise.ndim else noise.expand(X.shape[:-1])


def records_gradient(X: Tensor) -> bool:
    """Whether what is computed from `X` now can be differentiated in it."""
    return X.requires_grad and torch.is_grad_enabled()


def feasible_columns(feasible: Feasible, j: int, count: int) -> Tensor:
    """`b x count` indices of the points known before point `j`, with the infeasible ones replaced.

    A feasible point stands in for them: no criterion changes if a known point is repeated.
    """
    allowed = feasible.in_the_mean[:, : j - feasible.log_chance.shape[-1]]
    others = count - allowed.shape[-1]  # which come first, and are no rivals
    columns = torch.arange(count, device=allowed.device)
    stand_in = others + allowed.byte().argmax(-1, keepdim=True)
    return columns.where(pad(allowed, (others, 0), value=True), stand_in)


def _among_feasible(moments: Moments, feasible: Feasible, j: int) -> Moments:
    count = moments.known.mean.shape[-1]
    columns = feasible_columns(feasible, j, count)
    mean, variance, covariance, observed = (
        values.gather(-1, columns) if values.shape[-1] == count else values
        for values in (*moments.known, moments.covariance, moments.observed)
    )
    known, log_chance = Points(mean, variance), feasible.log_chance[:, j]
    return moments._replace(
        known=known, covariance=covariance, observed=observed, log_chance=log_chance
    )
