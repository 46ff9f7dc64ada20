"""Importing what only an extra installs."""

from collections.abc import Iterator
from contextlib import contextmanager

# Each extra's top-level module, and its requirement as pyproject.toml states it.
EXTRAS = {
    "ax": ("ax", "ax-platform>=1.3.1,<1.4"),
    "pandas": ("pandas", "pandas>=2"),
    "plot": ("matplotlib", "matplotlib>=3.9"),
    "simopt": ("simopt", "simoptlib>=1.2.4,<1.3"),
}


@contextmanager
def needs(extra: str) -> Iterator[None]:
    """Around imports: if the package of `extra` is missing, give the command that installs it."""
    module, requirement = EXTRAS[extra]
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != module:
            raise
        raise ModuleNotFoundError(
            f"This part of botorch_ext needs the `{extra}` extra. Install it with:\n"
            f'    python -m pip install "{requirement}"',
            name=module,
        ) from error
