"""The public interface as plain data. Run this file to print that of the installed package."""

import dataclasses
import importlib
import inspect
import json
import typing

from botorch_ext.methods import METHODS, find_method, options_of

PACKAGES = [
    "botorch_ext",
    "botorch_ext.acquisition",
    "botorch_ext.allocation",
    "botorch_ext.integrations.ax",
    "botorch_ext.integrations.simopt",
    "botorch_ext.models",
    "botorch_ext.plots",
    "botorch_ext.problems",
]
# What BoTorch's, SimOpt's and Python's own machinery calls, beside the names with no underscore.
_SPECIAL = ("__init__", "__call__", "__len__")


def parameters(function):
    """Each parameter's name, kind and default. Typed `**keywords` count one by one."""
    found = []
    for p in inspect.signature(function).parameters.values():
        if p.kind is p.VAR_KEYWORD and typing.get_origin(p.annotation) is typing.Unpack:
            keys = typing.get_args(p.annotation)[0].__annotations__
            found += [f"{key} KEYWORD_ONLY optional" for key in keys]
        else:
            plain = isinstance(p.default, int | float | str | None)
            default = repr(p.default) if plain else "optional"
            found.append(
                f"{p.name} {p.kind.name} {'required' if p.default is p.empty else default}"
            )
    return found


def describe(package):
    """The parameters of everything in `__all__` and of its members; None for an attribute."""
    module, found = importlib.import_module(package), {}
    for name in module.__all__:
        value = getattr(module, name)
        found[name] = None if inspect.isclass(value) else parameters(value)
        own = [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("botorch_ext")]
        members = {m for c in own for m in vars(c) if not m.startswith("_") or m in _SPECIAL}
        for member in members:
            part = getattr(value, member)
            found[f"{name}.{member}"] = (
                parameters(part) if callable(part) and inspect.isroutine(part) else None
            )
        if dataclasses.is_dataclass(value):
            found |= {f"{name}.{field.name}": None for field in dataclasses.fields(value)}
    return found


def method_options():
    return {name: options_of(find_method(name)) for name in METHODS}


def breaks(then, now):
    """Why a call that suited the parameters `then` might fail or change its meaning `now`."""
    old, new = ([p.split(" ", 2) for p in given] for given in (then, now))
    by_name = {name: (i, kind, default) for i, (name, kind, default) in enumerate(new)}
    reasons = []
    for i, (name, kind, default) in enumerate(old):
        if name not in by_name:
            reasons.append(f"`{name}` is gone")
            continue
        place, new_kind, new_default = by_name.pop(name)
        if kind != "KEYWORD_ONLY" and not kind.startswith("VAR") and (place, new_kind) != (i, kind):
            reasons.append(f"`{name}` has moved")
        if default not in ("required", "optional", new_default) or (
            default == "optional" and new_default == "required"
        ):
            reasons.append(f"`{name}` has another default")
    added = [n for n, (_, kind, d) in by_name.items() if d == "required" and "VAR" not in kind]
    return reasons + [f"`{name}` is new and required" for name in added]


if __name__ == "__main__":
    interface = {package: describe(package) for package in PACKAGES}
    print(json.dumps({**interface, "options": method_options()}, indent=1, sort_keys=True))
