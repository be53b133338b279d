"""The `Classical` solver."""

import re
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from dolfrac import linalg
from dolfrac.classical import boxes, krylov
from dolfrac.errors import InputError
from dolfrac.separable import SeparableSystem
from dolfrac.system import LinearSystem, Result, ShiftedSystem

_SMALL = 3000  # blocks up to this size are factorised


@dataclass(frozen=True, kw_only=True)
class Classical:
    """PETSc's solvers, distributed over the ranks of the domain.

    Args:
        options_prefix: PETSc options that start with it steer the solves, for example
            PETSC_OPTIONS="-dolfrac_ksp_monitor -dolfrac_pc_type jacobi".
    """

    options_prefix: str = linalg.PREFIX

    _name: ClassVar[str] = "classical"

    def __post_init__(self) -> None:
        if not isinstance(self.options_prefix, str) or not re.fullmatch(r"([A-Za-z]\w*)?", self.options_prefix):
            raise InputError(f"options_prefix must be a word such as 'my_', not {self.options_prefix!r}.")

    def _solve(self, system: LinearSystem, tol: float) -> Result:
        if isinstance(system, SeparableSystem):
            return boxes.by_products(system, tol)
        steered = any(
            name.startswith(tuple(self.options_prefix + kind for kind in ("ksp_", "pc_")))
            for name in PETSc.Options().getAll()
        )
        if isinstance(system, ShiftedSystem) and system.space.sides and not steered:
            return boxes.by_transforms(system)
        if condensed := system.condensed():
            result = self._solve(condensed[0], tol)
            return Result(result.trace, lambda: condensed[1](result.trace), result.report)
        x, iterations = np.zeros_like(system.rhs), 0
        multigrid = isinstance(system, ShiftedSystem) and system.space.size > _SMALL and system.space.dim > 1
        for block, rows in system.blocks():
            pc = system.preconditioner() or ("gamg" if multigrid else "cholesky")
            x[rows], count = krylov.solve(block, system.rhs[rows], tol / 100, pc, self.options_prefix)
            iterations += count
        return Result(
            system.trace(x), lambda: x, {"classical": {"path": "conjugate gradients", "iterations": iterations}}
        )
