"""What only the pickles of earlier releases need: above all, the old names of modules."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The modules of `models` that have gone into a sub-package under the same name.
_FILED = {
    "core": "base batch estimation kriging modes paths pooled posterior reader snapshot splitting "
    "stream_model",
    "data": "sample transforms",
    "fit": "attempts newton validation",
    "kernels": "brownian inducing lattice_fields multiscale regions trend",
    "noise": "likelihood misfit streams",
}
MOVED = {
    **{f"models.{n}": f"models.{to}.{n}" for to, names in _FILED.items() for n in names.split()},
    "models.additive_fit": "models.fit.additive",
    "models.fitting": "models.fit.optimize",
    "models.main_effects": "legacy.main_effects",
    "models.matern_fit": "models.fit.matern",
    "search": "legacy",  # any package will do, since only its `inputs` is looked for
    "search.inputs": "inference.inputs",
}


class OldNames(MetaPathFinder, Loader):
    """Answers the import of an old name with the module that has taken its place."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        is_old = package == "botorch_ext" and old in MOVED
        return ModuleSpec(name, self, loader_state=MOVED[old]) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        new = f"botorch_ext.{module.__spec__.loader_state}"
        sys.modules[module.__name__] = importlib.import_module(new)
