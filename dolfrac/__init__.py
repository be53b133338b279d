"""The fractional Poisson equation on FEniCSx, solved by PETSc and by Schrödingerization.

The names in `__all__` are the public interface. Every submodule but `quantum` is private.
"""

import warnings as _warnings
from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from dolfrac.core.errors import ConvergenceError, DolfracError, DolfracWarning, InputError
from dolfrac.core.version import __version__ as __version__

# DOLFINx's wheel needs MPI to be loaded first. Of another MPI's launcher, `launch` says more than mpi4py.
with _warnings.catch_warnings():
    _warnings.filterwarnings("ignore", "suspicious MPI execution environment")
    _import_module("mpi4py.MPI")

if TYPE_CHECKING:
    from dolfrac import quantum
    from dolfrac.classical.solver import Classical
    from dolfrac.drivers.operators import IntegralOperator, SpectralOperator
    from dolfrac.drivers.pipeline import discretize, solve
    from dolfrac.extension.method import Extension, FiniteDifference
    from dolfrac.integral.method import Nonlocal
    from dolfrac.mesh.box import Box
    from dolfrac.model.problem import Problem
    from dolfrac.model.solution import Solution
    from dolfrac.readers.reading import read_mesh
    from dolfrac.schrodinger.solver import Schrodinger, schrodingerize
    from dolfrac.studies.comparison import compare
    from dolfrac.studies.estimation import estimate
    from dolfrac.studies.refinement import study

__all__ = [
    "Box",
    "Classical",
    "ConvergenceError",
    "DolfracError",
    "DolfracWarning",
    "Extension",
    "FiniteDifference",
    "InputError",
    "IntegralOperator",
    "Nonlocal",
    "Problem",
    "Schrodinger",
    "Solution",
    "SpectralOperator",
    "compare",
    "discretize",
    "estimate",
    "quantum",
    "read_mesh",
    "schrodingerize",
    "solve",
    "study",
]

# Loaded on first use, so that `dolfrac --help` does not wait for DOLFINx.
_HOMES = {
    "Box": "mesh.box",
    "Classical": "classical.solver",
    "Extension": "extension.method",
    "FiniteDifference": "extension.method",
    "IntegralOperator": "drivers.operators",
    "Nonlocal": "integral.method",
    "Problem": "model.problem",
    "Schrodinger": "schrodinger.solver",
    "Solution": "model.solution",
    "SpectralOperator": "drivers.operators",
    "compare": "studies.comparison",
    "discretize": "drivers.pipeline",
    "estimate": "studies.estimation",
    "read_mesh": "readers.reading",
    "schrodingerize": "schrodinger.solver",
    "solve": "drivers.pipeline",
    "study": "studies.refinement",
}


def __getattr__(name: str) -> object:
    if name == "quantum":
        return _import_module("dolfrac.quantum")
    if name not in _HOMES:
        raise AttributeError(f"module 'dolfrac' has no attribute {name!r}")
    return getattr(_import_module(f"dolfrac.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
