"""The users' face of a `Study`."""

from collections.abc import Mapping
from typing import Any

import torch
from numpy.typing import ArrayLike

from botorch_ext.observations import Observations
from botorch_ext.optimizer.request import NumberedRequest
from botorch_ext.optimizer.study import Study
from botorch_ext.result import Result


class Optimizer:
    """Decides what to simulate, and leaves the simulating to you.

    Args:
        space: A `Space`, or bounds.
        budget: The number of replications to spend. Everything told counts against it.
        maximize: Whether higher outputs are better.
        method: The method's name.
        seed: Fixes the method's random choices.
        options: The method's options, by name.
        observations: Earlier outputs to start from. They do not count against the budget.
        device: Where the method's model computes.
        x0: A starting point, or a list of them, as for `minimize`.

    Example:
        >>> optimizer = Optimizer([(0, 5)], budget=40, maximize=False)
        >>> while not optimizer.done:
        ...     for request in optimizer.ask():
        ...         mean = (request.x[0] - 1.5) ** 2
        ...         optimizer.tell(request.x, [rng.normal(mean) for rng in request.generators()])
        >>> optimizer.result()
    """

    def __init__(
        self,
        space: Any,
        budget: int,
        *,
        maximize: bool,
        method: str = "auto",
        seed: int = 0,
        options: Mapping[str, Any] | None = None,
        observations: Observations | None = None,
        device: torch.device | str = "cpu",
        x0: Any = None,
    ) -> None:
        self._study = Study(
            space, budget, maximize, method, seed, options, observations, device, x0=x0
        )

    @property
    def done(self) -> bool:
        """Whether nothing is pending and there is nothing more to ask for."""
        return self._study.done

    @property
    def pending(self) -> list[NumberedRequest]:
        """What has been asked for and not yet told."""
        return self._study.pending

    def ask(self) -> list[NumberedRequest]:
        """The next requests, each a pair of `x` and `replications`, with their `generators()`.

        You may ask again before telling. The list is empty when the budget is all asked for, or
        when the method cannot go on without the pending results.
        """
        return self._study.ask()

    def tell(
        self, x: Any, values: Any, failures: int = 0, streams: ArrayLike | None = None
    ) -> None:
        """Record outputs: in any order, in parts, and for points that were never asked for.

        Args:
            x: The point that was simulated.
            values: One output for each replication: a number or an `Estimate`.
            failures: The number of further replications that gave no output. They are charged to
                the budget, and the search avoids places where most replications fail.
            streams: Each output's entry of `request.streams`. By default the outputs are taken to
                come in the order in which they were asked for, and before any failures.
        """
        self._study.tell(x, values, failures, streams)

    def result(self) -> Result:
        """The recommendation from all that has been told. The run can go on afterwards."""
        return self._study.result()
