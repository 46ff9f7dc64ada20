"""The solvers of `LatticeGMRF`."""

from botorch_ext.linalg.lattice.nodes import Lattice as Lattice  # where stored pickles look for it
