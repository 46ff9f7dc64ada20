"""The set of inputs that a simulator may be run at. Only this package knows the user's values.

The layers above see a `Domain`, in which a point is a row of numbers: each number as the user gave
it, each category or ordinal value as its index, and each inactive variable at one fixed value.
"""

from botorch_ext.space.domain import Domain as Domain
from botorch_ext.space.domain import distinct_rows as distinct_rows
from botorch_ext.space.linear import Linear
from botorch_ext.space.public import Space
from botorch_ext.space.public import as_space as as_space
from botorch_ext.space.variables import Categorical, Integer, Ordinal, Real

__all__ = ["Categorical", "Integer", "Linear", "Ordinal", "Real", "Space"]
