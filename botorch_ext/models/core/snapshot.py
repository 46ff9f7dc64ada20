"""Noticing that a module has changed, so that what was computed from it can be dropped."""

import torch
from botorch.models.transforms.input import InputPerturbation
from torch import Tensor
from torch.nn import Module


class Snapshot:
    """The values of a module's parameters and buffers.

    Values are compared because GPyTorch sets parameters through `.data`, which leaves no other
    trace. They are joined into one vector, so a comparison waits for the device only once.
    """

    _is_inference = False  # for one that an earlier release has pickled

    def __init__(self, module: Module | None) -> None:
        parts = _parts(module)
        self._kinds = [type(part) for part in parts]
        self._names = [
            (i, name)
            for i, part in enumerate(parts)
            if not isinstance(part, InputPerturbation)  # which rewrites a buffer at every call
            for named in (part.named_parameters, part.named_buffers)
            for name, _ in named(recurse=False)
        ]
        self._layout, self._values = self._read(parts)
        self._is_inference = torch.is_inference_mode_enabled()

    def matches(self, module: Module | None) -> bool:
        """Whether `module`, or a copy of it, still has these values, dtypes and devices."""
        if self._is_inference != torch.is_inference_mode_enabled():
            return False  # what is computed in inference mode can never take part in a gradient
        parts = _parts(module)
        if [type(part) for part in parts] != self._kinds:
            return False
        layout, values = self._read(parts)
        return layout == self._layout and all(map(torch.equal, values, self._values))

    @torch.no_grad()
    def _read(self, parts: list[Module]) -> tuple[list[tuple], list[Tensor]]:
        tensors = [getattr(parts[i], name) for i, name in self._names]
        layout = [(tensor.dtype, tensor.device, tensor.shape) for tensor in tensors]
        by_device: dict[torch.device, list[Tensor]] = {}
        for tensor, (dtype, device, shape) in zip(tensors, layout, strict=True):
            # `cat` is several times quicker on one dtype.
            values = tensor if dtype is torch.float64 else tensor.double()
            by_device.setdefault(device, []).append(values if len(shape) == 1 else values.flatten())
        return layout, [torch.cat(values) for values in by_device.values()]


def _parts(module: Module | None) -> list[Module]:
    return [] if module is None else list(module.modules())
