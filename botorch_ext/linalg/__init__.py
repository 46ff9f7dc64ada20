"""Solvers in plain torch and SciPy. Internal: models hand their algebra to these."""

__all__: list[str] = []
