"""How many more replications each site gets. Every rule returns integers that sum to the budget."""

from botorch_ext.allocation.imspe import imspe_allocation
from botorch_ext.allocation.ocba import ocba
from botorch_ext.allocation.relative_error import largest_error_allocation, minimax_allocation
from botorch_ext.allocation.shares import equal_allocation

__all__ = [
    "equal_allocation",
    "imspe_allocation",
    "largest_error_allocation",
    "minimax_allocation",
    "ocba",
]
