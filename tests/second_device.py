"""A stand-in for a GPU: tensors that say they are on "meta", and keep real values on the CPU.

Like a GPU's, they refuse to meet CPU tensors (other than scalars and indices) and NumPy. That finds
a tensor made on the wrong device anywhere in a run. It says nothing about CUDA's own kernels.
"""

import contextlib
import copy

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

DEVICE = torch.device("meta")
_aten = torch.ops.aten
_TRANSFERS = {_aten._to_copy, _aten.copy_}
_INDEXING = {_aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_}


class _Remote(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        with torch.inference_mode(held.is_inference()):
            remote = cls._make_wrapper_subclass(
                cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
            )
        remote.held = held
        return remote

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _dispatch(func, args, kwargs or {})

    def __repr__(self):
        return f"remote {self.held!r}"

    def __deepcopy__(self, memo):
        twin = memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
        twin.__dict__.update(copy.deepcopy({k: v for k, v in vars(self).items() if k != "held"}))
        return twin

    def tolist(self):
        return self.held.tolist()

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, value):
        torch._C.TensorBase.data.__set__(self, value)
        self.held = value.held


def _dispatch(func, args, kwargs):
    def tensors(tree):
        return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]

    remote = any(isinstance(t, _Remote) for t in tensors((args, kwargs)))
    target = kwargs.get("device")
    if not remote and target != DEVICE:
        return func(*args, **kwargs)
    if remote and func.overloadpacket not in _TRANSFERS:
        indexing = func.overloadpacket in _INDEXING
        operands = tensors((args[0], args[2:]) if indexing else (args, kwargs))
        changed = args[0] if indexing or func._schema.is_mutable else None
        for t in operands:
            if not isinstance(t, _Remote) and (t.ndim or t is changed):
                raise RuntimeError(f"{func} got tensors on two devices.")
    held_args, held_kwargs = tree_map_only(_Remote, lambda t: t.held, (args, kwargs))
    result = func(*held_args, **{**held_kwargs, **({"device": "cpu"} if target else {})})
    if target not in (None, DEVICE) or (func is _aten.copy_.default and args[0].device != DEVICE):
        return result
    result = tree_map_only(torch.Tensor, _Remote, result)
    return return_and_correct_aliasing(func, args, kwargs, result) if remote else result


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _dispatch(func, args, kwargs or {})


class _FromPython(TorchFunctionMode):
    """Torch drops Python values on their way to "meta", so take them there through the CPU."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], _Remote):
            kwargs = {"dtype": args[0].dtype, "device": DEVICE, **kwargs}
            func, args = torch.tensor, args[1:]
        if func in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == "meta":
            return func(*args, **{**kwargs, "device": "cpu"}).to(DEVICE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            whole, index, *value = args
            if isinstance(whole, _Remote):
                parts = index if isinstance(index, tuple) else (index,)
                index = tuple(map(_as_index, parts))
                own = {"dtype": whole.dtype}
                value = tree_map(
                    lambda v: v if torch.is_tensor(v) else torch.tensor(v, **own).to(DEVICE), value
                )
                args = (whole, index, *value)
        return func(*args, **kwargs)


def _as_index(index):
    if index is None or isinstance(index, int | slice | type(...) | torch.Tensor):
        return index
    tensor = torch.as_tensor(index)
    return tensor if tensor.numel() else tensor.long()


@contextlib.contextmanager
def second_device():
    with _FromPython(), _Factories():
        yield DEVICE


# What makes the host wait for a GPU: values that reach Python, and shapes that depend on values.
_READS = {"_local_scalar_dense", "equal", "allclose", "is_nonzero", "nonzero", "masked_select"}
_READS |= {"_unique2", "unique_dim", "unique_consecutive", "bincount", "_linalg_check_errors"}
_COPIES = {torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.__array__}


class _Operations(TorchDispatchMode):
    def __init__(self, note):
        super().__init__()
        self.note = note

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.note(func.overloadpacket.__name__, args)
        return func(*args, **(kwargs or {}))


class _Copies(TorchFunctionMode):
    def __init__(self, reads):
        super().__init__()
        self.reads = reads

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func in _COPIES:
            self.reads.append(func.__name__)
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def host_reads():
    """A list of the operations that would read a tensor back from a GPU."""
    reads = []

    def note(name, args):
        by_mask = name == "index" and any(i is not None and i.dtype == torch.bool for i in args[1])
        if name in _READS or by_mask:
            reads.append(name)

    with _Copies(reads), _Operations(note):
        yield reads


@contextlib.contextmanager
def operations_on(device):
    """A set of the names of the operations on that device's tensors."""
    names = set()

    def note(name, args):
        if args and torch.is_tensor(args[0]) and args[0].device == device:
            names.add(name)

    with _Operations(note):
        yield names
