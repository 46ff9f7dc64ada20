"""Newton's method for a loss whose Hessian is known only roughly."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

_CLOSE = 1e-4  # the loss is within about this of its minimum
_LONGEST = 1.0  # step in any one parameter
_MOST_STEPS, _MOST_RETREATS, _SECANTS = 30, 4, 3


def descend(
    evaluate: Callable[[np.ndarray], tuple[float, Any]],
    curvature: Callable[[], np.ndarray],
    x: np.ndarray,
    deadline: float,
) -> bool:
    """Step downhill from `x`, and say whether that reached a minimum or the `deadline`.

    `evaluate` gives the loss and its gradient, and `curvature` a positive definite near-Hessian at
    the point last evaluated. That is corrected by the last few changes of the gradient, as in BFGS.
    """
    loss, gradient = evaluate(x)
    if not gradient.any():  # as after a failure
        return False
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MOST_STEPS):
        hessian = curvature()
        for step, change in secants[-_SECANTS:]:
            pushed = hessian @ step
            if step @ change > 0.1 * step @ pushed:
                hessian += np.outer(change, change / (step @ change))
                hessian -= np.outer(pushed, pushed / (step @ pushed))
        step = -np.linalg.solve(hessian, gradient)
        if not gradient @ step <= 0:  # rounding has spoilt the matrix
            return False
        if -gradient @ step < 2 * _CLOSE or (secants and time.monotonic() > deadline):
            return True
        step *= min(1, _LONGEST / np.abs(step).max())
        for _ in range(_MOST_RETREATS):
            new_loss, new_gradient = evaluate(x + step)
            slope = gradient @ step
            if new_loss < loss + 1e-4 * slope:
                break
            step *= min(0.5, max(0.1, -slope / 2 / (new_loss - loss - slope)))
        else:
            return False
        secants.append((step, new_gradient - gradient))
        x, loss, gradient = x + step, new_loss, new_gradient
    return False
