"""A `feasible` rule inside a pickled result, which must open even where the rule cannot."""

import pickle
import sys
import warnings
from collections.abc import Callable
from typing import Any

import cloudpickle

_CURE = (
    "Plots of the loaded result may then show points that the rule forbids. To restore it, use "
    "`observations.within(space)`."
)


def pack_rule(rule: Callable[[Any], Any]) -> dict[str, Any]:
    """`rule`, which may be a lambda, as plain data; or else the reason why it cannot be stored."""
    try:
        stored = cloudpickle.dumps(rule)
    except Exception as error:
        reason = f"The space's `feasible` rule cannot be pickled, and is left out: {error!r}."
        warnings.warn(f"{reason} {_CURE}", stacklevel=3)
        return {"lost": reason}
    # What cloudpickle rebuilds itself holds bytecode, which can crash another version of Python.
    return {"pickle": stored, "python": sys.version_info[:2] if b"cloudpickle" in stored else None}


def unpack_rule(packed: dict[str, Any]) -> Callable[[Any], Any] | None:
    """The rule that `pack_rule` was given, or None and a warning."""
    if "lost" in packed:
        reason = packed["lost"]
    elif packed["python"] not in (None, sys.version_info[:2]):
        reason = "The space's `feasible` rule runs only in Python {}.{}.".format(*packed["python"])
    else:
        try:
            return pickle.loads(packed["pickle"])
        except Exception as error:
            reason = f"The space's `feasible` rule cannot be loaded here: {error!r}."
    warnings.warn(f"{reason} {_CURE}", stacklevel=3)
    return None
