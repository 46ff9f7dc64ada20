"""Noticing that a module has changed, so that what was computed from it can be dropped."""

import torch
from torch import Tensor
from torch.nn import Module


class Snapshot:
    """The values of a module's parameters and buffers.

    Values are compared because GPyTorch sets parameters through `.data`, which leaves no other
    trace.
    """

    def __init__(self, module: Module | None) -> None:
        self.values = [tensor.detach().clone() for tensor in _state(module)]

    def matches(self, module: Module | None) -> bool:
        """Whether `module` still has these values, dtypes and devices."""
        state = _state(module)
        return len(state) == len(self.values) and all(
            a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
            for a, b in zip(state, self.values, strict=True)
        )


def _state(module: Module | None) -> list[Tensor]:
    return [] if module is None else [*module.parameters(), *module.buffers()]
