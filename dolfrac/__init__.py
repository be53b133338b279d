"""The fractional Poisson equation on FEniCSx, solved by PETSc and by Schrödingerization.

The names in `__all__` are the public interface. Every submodule but `quantum` is private.
"""

import warnings as _warnings
from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from dolfrac.errors import ConvergenceError, DolfracError, DolfracWarning, InputError

# DOLFINx's wheel needs MPI to be loaded first. Of another MPI's launcher, `launch` says more than mpi4py.
with _warnings.catch_warnings():
    _warnings.filterwarnings("ignore", "suspicious MPI execution environment")
    _import_module("mpi4py.MPI")

if TYPE_CHECKING:
    from dolfrac import quantum
    from dolfrac.classical.solver import Classical
    from dolfrac.comparison import compare
    from dolfrac.domains.box import Box
    from dolfrac.domains.reading import read_mesh
    from dolfrac.estimation import estimate
    from dolfrac.extension.method import Extension, FiniteDifference
    from dolfrac.integral.method import Nonlocal
    from dolfrac.pipeline import discretize, solve
    from dolfrac.problem import Problem
    from dolfrac.refinement import study
    from dolfrac.schrodinger.solver import Schrodinger, schrodingerize
    from dolfrac.solution import Solution
    from dolfrac.spectral_operator import SpectralOperator

__version__ = "0.1.0"

__all__ = [
    "Box",
    "Classical",
    "ConvergenceError",
    "DolfracError",
    "DolfracWarning",
    "Extension",
    "FiniteDifference",
    "InputError",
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
    "Box": "domains.box",
    "Classical": "classical.solver",
    "Extension": "extension.method",
    "FiniteDifference": "extension.method",
    "Nonlocal": "integral.method",
    "Problem": "problem",
    "Schrodinger": "schrodinger.solver",
    "Solution": "solution",
    "SpectralOperator": "spectral_operator",
    "compare": "comparison",
    "discretize": "pipeline",
    "estimate": "estimation",
    "read_mesh": "domains.reading",
    "schrodingerize": "schrodinger.solver",
    "solve": "pipeline",
    "study": "refinement",
}


def __getattr__(name: str) -> object:
    if name == "quantum":
        return _import_module("dolfrac.quantum")
    if name not in _HOMES:
        raise AttributeError(f"module 'dolfrac' has no attribute {name!r}")
    return getattr(_import_module(f"dolfrac.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
