"""This package's models and criteria in an Ax experiment.

Importing this module registers them with Ax, so import it before loading a saved experiment.
"""

from botorch_ext.extras import needs

with needs("ax"):
    from botorch_ext.integrations.ax.replications import allocate_replications
    from botorch_ext.integrations.ax.stopping import ToleranceStoppingStrategy
    from botorch_ext.integrations.ax.strategy import generation_strategy

__all__ = ["ToleranceStoppingStrategy", "allocate_replications", "generation_strategy"]
