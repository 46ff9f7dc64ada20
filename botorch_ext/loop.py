"""`minimize` and `maximize`: a whole run in one call."""

from collections.abc import Mapping
from typing import Any, Unpack

from botorch_ext.driver import Driver, RunSettings
from botorch_ext.observations import Observations
from botorch_ext.optimizer import Optimizer
from botorch_ext.result import Result
from botorch_ext.running.replication import Simulator


def minimize(
    simulate: Simulator,
    space: Any,
    budget: int,
    method: str = "auto",
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    *,
    observations: Observations | None = None,
    device: Any = "cpu",
    **settings: Unpack[RunSettings],
) -> Result:
    """Find the input with the lowest mean output.

    Args:
        simulate: `simulate(x, rng)` runs one replication and returns one number. It should take
            all its randomness from `rng`, a NumPy generator.
        space: A `Space`, a list of `(low, high)` pairs, or a `2 x d` tensor of bounds.
        budget: The most calls of `simulate` to make.
        method: The method's name.
        seed: Fixes the method's choices and every replication's random stream.
        options: The method's options, by name.
        observations: Earlier outputs to start from. They do not count against the budget.
        device: Where the method's model computes.
        workers: The number of local processes to simulate in; 1 (the default) simulates in this
            one. With `executor`, the number of replications that it can run at once.
        executor: A `concurrent.futures.Executor` to simulate on. It is left running.
        journal: A file that records every replication. The same call resumes it, and a larger
            `budget` extends it.
        max_seconds: Start no replication after this time.
        on_error: When a replication raises or returns no finite number, "raise" (the default) ends
            the run, and "skip" charges it to the budget and goes on.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.
        callback: Called with the result so far after each batch. Return True to stop the run.

    Raises:
        SimulationError: A replication failed. This and any other exception that ends a run,
            `KeyboardInterrupt` included, has the result so far as `.result`.
        JournalError: The journal cannot be resumed or written.

    Example:
        >>> def simulate(x, rng):
        ...     return (x[0] - 1.5) ** 2 + rng.normal()
        >>> minimize(simulate, [(0, 5)], budget=200).x
    """
    plan: dict[str, Any] = {"method": method, "options": options, "observations": observations}
    optimizer = Optimizer(space, budget, maximize=False, seed=seed, device=device, **plan)
    return Driver(simulate, optimizer, **settings).run()


def maximize(
    simulate: Simulator,
    space: Any,
    budget: int,
    method: str = "auto",
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    *,
    observations: Observations | None = None,
    device: Any = "cpu",
    **settings: Unpack[RunSettings],
) -> Result:
    """Find the input with the highest mean output. The arguments are those of `minimize`."""
    plan: dict[str, Any] = {"method": method, "options": options, "observations": observations}
    optimizer = Optimizer(space, budget, maximize=True, seed=seed, device=device, **plan)
    return Driver(simulate, optimizer, **settings).run()
