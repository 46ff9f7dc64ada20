"""Indexed sums that give the same bits on every run, because a journal is resumed by replay.

On CUDA `index_add_`, `scatter_add_` and the gradient of `take` add atomically, in whatever order
the threads arrive, whereas `index_put_` sorts first. On the CPU it is the other way round.
"""

from torch import Tensor


def add_at(total: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """Add each `values[i]` to `total[index[i]]`, in place, and return `total`."""
    if total.device.type == "cpu":
        return total.index_add_(0, index, values)
    return total.index_put_((index,), values, accumulate=True)


def take(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]` for a vector of `values`, with a repeatable gradient."""
    return values.take(index) if values.device.type == "cpu" else values[index]
