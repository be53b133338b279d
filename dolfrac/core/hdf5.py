"""h5py, bound to its own HDF5.

Importing `dolfinx.fem.petsc` makes the symbols of PETSc's HDF5 global. A wheel of h5py that is loaded afterwards would
take those for its own, which have another version, and fail.
"""

import os
import sys

_flags = sys.getdlopenflags()
sys.setdlopenflags(_flags | getattr(os, "RTLD_DEEPBIND", 0))
try:
    import h5py
finally:
    sys.setdlopenflags(_flags)

__all__ = ["h5py"]
