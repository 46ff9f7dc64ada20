"""Bounds on the means of a model's outputs, and the chance that a point meets them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from torch import Tensor
from torch.special import log_ndtr

from botorch_ext.acquisition.belief import Belief, belief_at
from botorch_ext.checks import check_count, check_number

# From an output's index, or the weights of a sum of outputs, to a lower and an upper bound.
Constraints = Mapping[Any, Sequence[float | None]]


class Bound(NamedTuple):
    """`low <= weights · outputs <= high`, where one end may be infinite."""

    weights: tuple[float, ...]
    low: float
    high: float


class Feasible(NamedTuple):
    """What the constraints say of `b` sets of `t` points, each given the points before it.

    Attributes:
        log_chance: The `b x t` log probabilities that all constraints hold.
        in_the_mean: `b x (m + t)`: whether the posterior means meet them, for a baseline and then
            the points.
        novelty: `b x t`: the share of a candidate's variance that the candidates before it leave,
            averaged over the constraints. It is 1 for pending points.
    """

    log_chance: Tensor
    in_the_mean: Tensor
    novelty: Tensor


def read_constraints(constraints: Any, outputs: int) -> list[Bound]:
    """Check `constraints` for a model with so many outputs."""
    if not isinstance(constraints, Mapping):
        raise TypeError(
            "`constraints` must map an output's index to its bounds, as in `{1: (None, 5.0)}`, "
            f"not {constraints!r:.60}. Functions of samples need a Monte Carlo criterion."
        )
    bounds = []
    for key, pair in constraints.items():
        name = f"constraints[{key!r}]"
        ends = pair.tolist() if hasattr(pair, "tolist") else pair
        if not isinstance(ends, Sequence) or len(ends) != 2:
            raise ValueError(f"`{name}` must be a pair (low, high), with None for no bound.")
        low, high = (
            free if end is None or end == free else read_number(name, end)
            for end, free in zip(ends, (-math.inf, math.inf), strict=True)
        )
        if low >= high or (low, high) == (-math.inf, math.inf):
            raise ValueError(f"`{name}` needs a bound, and `low` below `high`; got {pair!r}.")
        bounds.append(Bound(_read_weights(key, outputs), low, high))
    return bounds


def read_number(name: str, value: Any, **limits: Any) -> float:
    """`check_number` for a value that may be a tensor of one element."""
    single = isinstance(value, Tensor) and value.numel() == 1
    return check_number(name, value.item() if single else value, **limits)


def objective_transform(model: Model, index: int | None, bounds: list[Bound]) -> Any:
    """The transform that picks the output `index`, by default the one without a constraint."""
    if index is None:
        free = [i for i in range(model.num_outputs) if not any(b.weights[i] for b in bounds)]
        if len(free) != 1:
            raise ValueError(
                f"{len(free)} outputs are free of `constraints`, so say which is the objective "
                "with `objective_index` or `posterior_transform`."
            )
        index = free[0]
    return _weighted_sum(model, _one_output("objective_index", index, model.num_outputs))


class Feasibility:
    """A model's beliefs about the `bounds`, beside the `m x d` baseline `X`.

    As in BoTorch's constrained EI, the bounds are taken to be independent of each other and of the
    objective, which they are if each concerns its own output of one of our models.
    """

    def __init__(self, model: Model, bounds: list[Bound], X: Tensor) -> None:
        self._parts = [
            (b, belief_at(model, X, _weighted_sum(model, b.weights), 1.0)) for b in bounds
        ]
        holds = [_holds(bound, belief.mean) for bound, belief in self._parts]
        self.at_baseline = torch.stack(holds).all(0)

    def is_current(self) -> bool:
        """Whether the model is as it was."""
        return all(belief.is_current() for _, belief in self._parts)

    def __call__(self, X: Tensor, first: int) -> Feasible:
        """The verdict on `b x t x d` points, of which those from index `first` on are candidates.

        Each is believed to return its posterior means.
        """
        chances, holds, shares = [], [], []
        for bound, belief in self._parts:
            mean, sd, share = _moments_in_turn(belief, X, first)
            shares.append(share)
            chances.append(_log_chance(bound, mean, sd))
            holds.append(_holds(bound, mean))
        in_the_mean = [self.at_baseline.expand(len(X), -1), torch.stack(holds).all(0)]
        novelty = torch.stack(shares).mean(0)
        return Feasible(torch.stack(chances).sum(0), torch.cat(in_the_mean, -1), novelty)


def feasible_means(model: Model, bounds: list[Bound], X: Tensor) -> Tensor:
    """Whether the posterior means meet the `bounds` at each of very many `n x d` points."""
    means = model.posterior(X.unsqueeze(-2)).mean[:, 0]  # type: ignore[attr-defined]
    return torch.stack([_holds(b, means @ means.new_tensor(b.weights)) for b in bounds]).all(0)


def _read_weights(key: Any, outputs: int) -> tuple[float, ...]:
    if not isinstance(key, tuple):
        return _one_output("constraints key", key, outputs)
    weights = tuple(check_number("constraints key", weight) for weight in key)
    if len(weights) != outputs or not any(weights):
        raise ValueError(f"The `constraints` key {key} must weigh the model's {outputs} outputs.")
    return weights


def _one_output(name: str, index: Any, outputs: int) -> tuple[float, ...]:
    if check_count(name, index, minimum=0) >= outputs:
        raise ValueError(
            f"`{name}` is {index}, but the model has {outputs} output(s), counted from 0. Give "
            "`train_Y` a column for each."
        )
    return tuple(float(i == index) for i in range(outputs))


def _weighted_sum(model: Model, weights: tuple[float, ...]) -> ScalarizedPosteriorTransform:
    like = next(model.parameters(), torch.zeros((), dtype=torch.float64, device="cpu"))
    return ScalarizedPosteriorTransform(like.new_tensor(weights))


def _holds(bound: Bound, mean: Tensor) -> Tensor:
    return (mean >= bound.low) & (mean <= bound.high)


def _moments_in_turn(belief: Belief, X: Tensor, first: int) -> tuple[Tensor, Tensor, Tensor]:
    """The `b x t` means, and each point's standard deviation once those before it are observed.

    The third is its variance then, as a share of that given only the points before index `first`.
    """
    floor, t = belief.floor, X.shape[-2]
    mean, variance, covariance, _ = belief.joint(X, within=t > 1, to_baseline=False)
    before = variance
    if t > 1:
        assert covariance is not None
        noise = belief.noise(X)
        variances: list[Tensor] = []
        for j in range(t):
            if j == first:
                before = torch.column_stack([*variances, covariance.diagonal(0, -2, -1)[:, j:]])
            row = covariance[:, j]
            variances.append(row[:, j])
            total = row[:, j].clamp_min(0) + noise[:, j] + 100 * floor
            covariance = covariance - row.unsqueeze(-1) * (row / total[:, None]).unsqueeze(-2)
        variance = torch.stack(variances, -1)
    variance = variance.clamp_min(floor)
    return mean, variance.sqrt(), variance / before.clamp_min(floor)


def _log_chance(bound: Bound, mean: Tensor, sd: Tensor) -> Tensor:
    if bound.low == -math.inf:
        return log_ndtr((bound.high - mean) / sd)
    if bound.high == math.inf:
        return log_ndtr((mean - bound.low) / sd)
    # Mirrored into the lower tail, where the logarithms keep their digits.
    half, away = (bound.high - bound.low) / 2, (mean - (bound.low + bound.high) / 2).abs()
    near, far = log_ndtr((half - away) / sd), log_ndtr((-half - away) / sd)
    return near + (-torch.expm1(far - near)).log()
