"""Test problems, each with its simulator, true mean, optimum and source."""

from botorch_ext.problems.inventory_policy import inventory
from botorch_ext.problems.mehdad import ackley5, camel_back, gramacy_lee, hartmann3
from botorch_ext.problems.meng import (
    ackley2,
    griewank2,
    levy2,
    modulated_wave,
    peaks,
    ripples,
    schwefel2,
    xiong,
)
from botorch_ext.problems.picheny import (
    branin,
    goldstein_price,
    hartman4,
    hartman6,
    rosenbrock4,
    sphere6,
)
from botorch_ext.problems.problem import Problem
from botorch_ext.problems.tongarlak import relative_error_curve
from botorch_ext.problems.vessel import vessel

__all__ = [
    "Problem",
    "ackley2",
    "ackley5",
    "branin",
    "camel_back",
    "goldstein_price",
    "gramacy_lee",
    "griewank2",
    "hartman4",
    "hartman6",
    "hartmann3",
    "inventory",
    "levy2",
    "modulated_wave",
    "peaks",
    "relative_error_curve",
    "ripples",
    "rosenbrock4",
    "schwefel2",
    "sphere6",
    "vessel",
    "xiong",
]
