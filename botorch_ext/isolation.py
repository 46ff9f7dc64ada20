"""Keeping a method's planning and its caller's global state from affecting each other."""

import os
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import NamedTuple, Self

import numpy as np
import torch


class _Modes(NamedTuple):
    """How torch makes and tracks tensors. The defaults are those of a fresh process."""

    dtype: torch.dtype = torch.float32
    device: torch.device = torch.device("cpu")
    has_gradients: bool = True
    is_inference: bool = False

    @classmethod
    def current(cls) -> Self:
        tracking = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        return cls(torch.get_default_dtype(), torch.get_default_device(), *tracking)

    @contextmanager
    def applied(self) -> Iterator[None]:
        before = self.current()
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(self.is_inference))
            stack.enter_context(torch.set_grad_enabled(self.has_gradients))
            if self.device != before.device:  # a device's context slows every operation
                stack.enter_context(self.device)
            stack.callback(torch.set_default_dtype, before.dtype)
            torch.set_default_dtype(self.dtype)
            yield


_STANDARD = _Modes()
_CALLER: ContextVar[_Modes] = ContextVar("caller")
# By process, since a child that is forked during planning inherits a lock that nobody will release.
_LOCKS: "dict[int, threading.RLock]" = {}


@contextmanager
def isolated(entropy: Sequence[int], device: torch.device) -> Iterator[None]:
    """Compute in torch's standard modes with seeded global generators, and then restore all.

    The default dtype and the generators belong to the whole process, so threads take turns.

    Args:
        entropy: Seeds the global generators of torch, NumPy and Python.
        device: If it is a GPU, its generator is seeded too.
    """
    seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    with _LOCKS.setdefault(os.getpid(), threading.RLock()), ExitStack() as stack:
        stack.callback(_CALLER.reset, _CALLER.set(_Modes.current()))
        stack.enter_context(_STANDARD.applied())
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        stack.callback(random.setstate, random.getstate())
        torch.default_generator.manual_seed(seed)  # `torch.manual_seed` would seed every GPU
        np.random.seed(seed)  # noqa: NPY002
        random.seed(seed)
        if device.type == "cuda":
            stack.callback(torch.cuda.set_rng_state, torch.cuda.get_rng_state(device), device)
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


def in_callers_modes(rule: Callable[[np.ndarray], bool], x: np.ndarray) -> bool:
    """The verdict of a user's `rule`, which may rely on the modes that `isolated` has set aside."""
    if (modes := _CALLER.get(_STANDARD)) == _STANDARD:
        return rule(x)
    with modes.applied():
        return rule(x)
