"""Test problems, each with its simulator, true mean, optimum and source."""

from botorch_ext.problems.inventory_policy import inventory
from botorch_ext.problems.mehdad import ackley5, camel_back, gramacy_lee, hartmann3
from botorch_ext.problems.meng import peaks
from botorch_ext.problems.picheny import (
    branin,
    goldstein_price,
    hartman4,
    hartman6,
    rosenbrock4,
    sphere6,
)
from botorch_ext.problems.problem import Problem

__all__ = [
    "Problem",
    "ackley5",
    "branin",
    "camel_back",
    "goldstein_price",
    "gramacy_lee",
    "hartman4",
    "hartman6",
    "hartmann3",
    "inventory",
    "peaks",
    "rosenbrock4",
    "sphere6",
]
