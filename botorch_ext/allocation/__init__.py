"""How many more replications each site gets: whole numbers, which sum to any budget given."""

from botorch_ext.allocation.imspe import imspe_allocation
from botorch_ext.allocation.ocba import ocba
from botorch_ext.allocation.region import region_replications
from botorch_ext.allocation.relative_error import largest_error_allocation, minimax_allocation
from botorch_ext.allocation.shares import equal_allocation

__all__ = [
    "equal_allocation",
    "imspe_allocation",
    "largest_error_allocation",
    "minimax_allocation",
    "ocba",
    "region_replications",
]
