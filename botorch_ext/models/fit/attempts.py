"""`fit_gpytorch_mll`'s settings for fitting more than once."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from botorch.optim.utils import get_parameters, sample_all_priors
from botorch.utils.context_managers import parameter_rollback_ctx
from linear_operator.utils.errors import NotPSDError

from botorch_ext.checks import check_count, check_flag

_TO_PICK_FROM = 5  # as in BoTorch
_FAILURES = (ModelFittingError, torch.linalg.LinAlgError, NotPSDError)


@dataclass(frozen=True)
class Attempts:
    """Each attempt after the first starts from a draw from the priors.

    One that ends with an `OptimizationWarning` is followed by another, and the best is kept.

    Attributes:
        max_attempts: By default 1, so that a fit uses no random numbers, or 5 to pick the best of.
        pick_best_of_all_attempts: Whether to go on after an attempt has succeeded.
        warning_handler: A warning for which it returns False makes the attempt a failure.
        caught_exception_types: Errors that do so too, besides the numerical ones.
    """

    max_attempts: int | None = None
    pick_best_of_all_attempts: bool = False
    warning_handler: Callable[[warnings.WarningMessage], bool] | None = None
    caught_exception_types: tuple[type[BaseException], ...] = ()

    def __post_init__(self) -> None:
        check_flag("pick_best_of_all_attempts", self.pick_best_of_all_attempts)
        if self.max_attempts is not None:
            check_count("max_attempts", self.max_attempts)

    def run(
        self, model: Any, attempt: Callable[[bool], float | None], loss: Callable[[], float]
    ) -> None:
        """Leave `model` at the chosen attempt, or raise a `ModelFittingError`.

        `attempt` is told whether it is a retry. If it does not return its loss, `loss` gives that.
        """
        lowest, best, reason = math.inf, None, "No attempt ended at a finite loss."
        caught = (*_FAILURES, *self.caught_exception_types)
        count = self.max_attempts or (_TO_PICK_FROM if self.pick_best_of_all_attempts else 1)
        for i in range(count):
            if i:
                with parameter_rollback_ctx(get_parameters(model, requires_grad=False)):
                    sample_all_priors(model)
            try:
                value, held = self._watch(partial(attempt, i > 0), holds_warnings=count > 1)
            except caught as error:
                reason = str(error)
                continue
            is_doubtful = any(issubclass(w.category, OptimizationWarning) for w in held)
            if best is None and not (self.pick_best_of_all_attempts or is_doubtful):
                return _issue(held)
            with torch.no_grad():
                value = loss() if value is None else value
            if value < lowest:
                lowest, best = value, (copy.deepcopy(model.state_dict()), held)
            if not (self.pick_best_of_all_attempts or is_doubtful):
                break
        if best is None:
            raise ModelFittingError(reason)
        model.load_state_dict(best[0])
        _issue(best[1])

    def _watch(
        self, attempt: Callable[[], float | None], holds_warnings: bool
    ) -> tuple[float | None, list[warnings.WarningMessage]]:
        """What `attempt` returns, and the warnings that are due if it is the chosen one."""
        if self.warning_handler is None and not holds_warnings:
            return attempt(), []
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", OptimizationWarning)
            value = attempt()
        if self.warning_handler is None:
            return value, raised
        if unresolved := [str(w.message) for w in raised if not self.warning_handler(w)]:
            raise ModelFittingError(" ".join(unresolved))
        return value, []


def _issue(held: list[warnings.WarningMessage]) -> None:
    for warning in held:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
