"""Dividing several outputs, or a batch of data sets, among models of one output each."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from botorch.models.transforms.outcome import (
    ChainedOutcomeTransform,
    OutcomeTransform,
    Standardize,
)
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_ext.checks import check_count
from botorch_ext.models.data import Summary


class Layout(NamedTuple):
    """How members are ordered: by their place in `batch`, and then by output.

    A member's share of a tensor keeps the batch's dimensions, at length 1, so that all else
    broadcasts as it would for one model.
    """

    batch: torch.Size
    outputs: int

    def places(self) -> list[tuple[int, ...]]:
        """Each member's index in the batch, followed by its output."""
        return list(itertools.product(*map(range, (*self.batch, self.outputs))))

    def split(self, values: Tensor, event_dims: int) -> list[Tensor]:
        """Each member's share of `... x batch x event` values that its outputs have in common."""
        parts = [values]
        if self.batch:
            lead = torch.broadcast_shapes(values.shape[:-event_dims], self.batch)
            parts = [values.expand(*lead, *values.shape[-event_dims:])]
        for dim, size in enumerate(self.batch, -len(self.batch) - event_dims):
            parts = [piece for part in parts for piece in part.chunk(size, dim)]
        return [part for part in parts for _ in range(self.outputs)]

    def split_columns(self, name: str, values: Tensor) -> list[Tensor]:
        """Each member's `... x n x 1` share of `... x batch x n x m` values."""
        if values.ndim < 2 or values.shape[-1] != self.outputs:
            raise ValueError(
                f"`{name}` must be ... x n x {self.outputs}, not {tuple(values.shape)}."
            )
        parts = zip(self.split(values, 2), self.places(), strict=True)
        return [part[..., place[-1], None] for part, place in parts]

    def split_stacked(self, values: Tensor, event_dims: int) -> list[Tensor]:
        """Each member's share of values that are laid out as `stack` gives them."""
        if self.outputs == 1:
            return self.split(values, event_dims)
        parts = Layout(torch.Size([*self.batch, self.outputs]), 1).split(values, event_dims)
        return [part.squeeze(-1 - event_dims) for part in parts]

    def join(self, parts: Sequence[Tensor], event_dims: int) -> list[Tensor]:
        """The inverse of `split`: a `... x batch x event` tensor for each output."""
        joined = []
        for output in range(self.outputs):
            own = list(parts[output :: self.outputs])
            for dim, size in enumerate(reversed(self.batch), 1 + event_dims):
                own = [torch.cat(own[i : i + size], -dim) for i in range(0, len(own), size)]
            joined.append(own[0])
        return joined

    def stack(self, parts: Sequence[Tensor], event_dims: int) -> Tensor:
        """`join`, with several outputs as the last batch dimension, which is GPyTorch's way."""
        joined = self.join(parts, event_dims)
        return joined[0] if self.outputs == 1 else torch.stack(joined, -1 - event_dims)

    def gather(self, parts: Sequence[Tensor]) -> Tensor:
        """`stack` for the members' own tensors, which have none of the batch's dimensions."""
        outputs = () if self.outputs == 1 else (self.outputs,)
        return torch.stack(list(parts)).reshape(*self.batch, *outputs, *parts[0].shape)


def is_several(train_X: Any = None, train_Y: Any = None, *args: Any, **kwargs: Any) -> bool:
    """Whether a constructor's arguments hold several outputs or a batch of data sets."""
    shape: Any = getattr(train_Y.mean if isinstance(train_Y, Summary) else train_Y, "shape", ())
    if not isinstance(train_X, Tensor) or not isinstance(train_Y, Tensor | Summary):
        return False
    rows_match = len(shape) >= 2 and train_X.shape[:-1] == shape[:-1] and 0 not in shape
    return rows_match and (len(shape) > 2 or shape[-1] > 1)


def split_arguments(arguments: dict[str, Any]) -> tuple[Layout, list[dict[str, Any]]]:
    """The layout, and each member's arguments. The first two are the inputs and outputs."""
    (X_name, X), (Y_name, Y), *options = arguments.items()
    shape = torch.Size((Y.mean if isinstance(Y, Summary) else Y).shape)
    layout, members = Layout(shape[:-2], shape[-1]), []
    for place in layout.places():
        own = {name: _share(name, value, shape, place) for name, value in options}
        if isinstance(Y, Summary):
            named = zip(("mean", "variance", "count"), Y, strict=True)
            given = (
                (name, torch.as_tensor(v, dtype=X.dtype, device=X.device)) for name, v in named
            )
            outputs: Any = Summary(
                *(_column(k, v[:, None] if v.ndim == 1 else v, shape, place) for k, v in given)
            )
        else:
            outputs = _column(Y_name, Y, shape, place)
        members.append({X_name: X[place[:-1]], Y_name: outputs, **own})
    return layout, members


def check_outputs(name: str, indices: Any, count: int) -> list[int]:
    """Indices of outputs, with negative ones counted from the end."""
    found = [check_count(name, index, minimum=-count) for index in indices]
    if not found or max(found) >= count:
        raise ValueError(f"`{name}` must name outputs from 0 to {count - 1}, not {found}.")
    return [index % count for index in found]


def select_outputs(transform: Any, outputs: list[int]) -> Any:
    """An outcome transform's part for some outputs. It keeps what it has learnt."""
    return copy.deepcopy(transform).subset_output(outputs)


def _share(name: str, value: Any, shape: torch.Size, place: tuple[int, ...]) -> Any:
    if value is None:
        return None
    if name == "train_Yvar":
        if getattr(value, "shape", ())[-2:] != shape[-2:]:
            raise ValueError(
                f"`train_Yvar` must be a tensor shaped like `train_Y`, {tuple(shape)}."
            )
        return _column(name, value, shape, place)
    if name == "train_stream":
        return _column(name, torch.as_tensor(value), shape, place)
    if isinstance(value, OutcomeTransform):
        return _untrained(value, place[-1], shape[-1])
    if isinstance(value, Kernel) and value.batch_shape:
        index = place if shape[-1] > 1 else place[:-1]
        wanted = torch.Size([*shape[:-2], shape[-1]][: len(index)])
        return copy.deepcopy(value.expand_batch(wanted)[index])
    return copy.deepcopy(value) if isinstance(value, torch.nn.Module) else value


def _column(name: str, values: Tensor, shape: torch.Size, place: tuple[int, ...]) -> Tensor:
    try:
        return values.expand(shape)[place[:-1]][:, place[-1], None]
    except RuntimeError:
        raise ValueError(
            f"`{name}` must match the outputs' shape, {tuple(shape)}, not {tuple(values.shape)}."
        ) from None


def _untrained(transform: Any, output: int, outputs: int) -> OutcomeTransform:
    if isinstance(transform, ChainedOutcomeTransform):
        steps = {name: _untrained(step, output, outputs) for name, step in transform.items()}
        return ChainedOutcomeTransform(**steps)
    if type(transform) is Standardize:
        return Standardize(m=1, min_stdv=0.0)
    return select_outputs(transform, [output]) if outputs > 1 else copy.deepcopy(transform)
