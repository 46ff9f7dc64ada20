"""Train and eval modes for a model that learns its transforms once and keeps its data raw."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch import Module

_TRANSFORMS = (InputTransform, OutcomeTransform)


class FixedTransforms(Module):
    """Overrides BoTorch's habit of rewriting the training data as the mode or the state changes."""

    def train(self, mode: bool = True) -> Self:
        """Set the mode. The transforms stay as they were learnt at construction."""
        Module.train(self, mode)
        for part in self.children():
            if isinstance(part, _TRANSFORMS):
                part.eval()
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
            own = [f"{k}." for k, part in self.named_modules() if isinstance(part, _TRANSFORMS)]
            kept = {k: v for k, v in self.state_dict().items() if k.startswith(tuple(own))}
            state_dict = {**state_dict, **kept}
        if assign:
            self.to(next(v for k, v in state_dict.items() if k.endswith("noise_curve.offset")))
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)
