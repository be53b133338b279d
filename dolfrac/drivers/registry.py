"""The methods and the solvers. A line here exports one, gives it to the command line, and has `compare` try it.

Nothing is imported until it is asked for, so that `dolfrac --help` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dolfrac.model.operator import Method
    from dolfrac.systems.solver import Solver

METHODS = {
    "nonlocal": "integral.method.Nonlocal",
    "extension": "extension.method.Extension",
    "difference": "extension.method.FiniteDifference",
}
SOLVERS = {
    "classical": "classical.solver.Classical",
    "schrodinger": "schrodinger.solver.Schrodinger",
}


def method_class(name: str) -> "type[Method]":
    return _imported(METHODS[name])


def solver_class(name: str) -> "type[Solver]":
    return _imported(SOLVERS[name])


def _imported(path: str) -> type:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"dolfrac.{module}"), name)
