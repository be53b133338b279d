"""The `Classical` solver."""

import math
import re
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from dolfrac.classical import boxes, krylov, poles
from dolfrac.classical.multishift import MultiShiftSolver, is_large
from dolfrac.core import linalg, parallel
from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array
from dolfrac.systems.separable import SeparableSystem
from dolfrac.systems.system import LinearSystem, Result, ShiftedSystem, response

_MANY = 40  # a family with more shifts is interpolated from fewer


@dataclass(frozen=True, kw_only=True)
class Classical:
    """The fastest classical solve that the system's structure allows, distributed over the ranks of the domain.

    Args:
        options_prefix: PETSc options that start with it and ksp_ or pc_ make it solve each block by a
            plain KSP, which they steer: PETSC_OPTIONS="-dolfrac_ksp_monitor -dolfrac_pc_type jacobi".
    """

    options_prefix: str = linalg.PREFIX

    _name: ClassVar[str] = "classical"

    def __post_init__(self) -> None:
        if not isinstance(self.options_prefix, str) or not re.fullmatch(r"([A-Za-z]\w*)?", self.options_prefix):
            raise InputError(f"options_prefix must be a word such as 'my_', not {self.options_prefix!r}.")

    def _solve(self, system: LinearSystem, tol: float) -> Result:
        if isinstance(system, SeparableSystem):
            return boxes.by_products(system, tol)
        if condensed := system.condensed():
            result = self._solve(condensed[0], tol)
            return Result(result.trace, lambda: condensed[1](result.trace), result.report)
        if not isinstance(system, ShiftedSystem):
            return self._by_blocks(system, tol, "cholesky")
        ours = (self.options_prefix + "ksp_", self.options_prefix + "pc_")
        if any(name.startswith(ours) for name in PETSc.Options().getAll()):
            return self._by_blocks(system, tol, "gamg" if is_large(system.space) else "cholesky")
        if system.space.tensor_grid:
            return boxes.by_transforms(system)
        return self._as_family(system, tol) if is_large(system.space) else self._by_blocks(system, tol, "cholesky")

    def _by_blocks(self, system: LinearSystem, tol: float, pc: str) -> Result:
        x, iterations = np.zeros_like(system.rhs), 0
        for block, rows in system.blocks():
            x[rows], count = krylov.solve(
                block, system.rhs[rows], tol / 100, system.preconditioner() or pc, self.options_prefix
            )
            iterations += count
        return Result(
            system.trace(x), lambda: x, {"classical": {"path": "conjugate gradients", "iterations": iterations}}
        )

    def _as_family(self, system: ShiftedSystem, tol: float) -> Result:
        space, shifts, amplitudes = system.space, system.shifts, system.amplitudes
        weights, spectrum = amplitudes**2, space.spectrum() if len(shifts) > _MANY else None
        if spectrum:
            shifts = parallel.on_root(space.comm, lambda: poles.common_shifts(spectrum, tol / 20))
            exact = partial(response, system.shifts, amplitudes)
            weights = parallel.on_root(space.comm, lambda: poles.fitted(shifts, spectrum, exact, tol / 4))[:, 0]
        family = MultiShiftSolver(space)
        solutions = family.solve(system.load, shifts, weights, tol / (4 if spectrum else 2))

        def coefficients() -> Array:
            members = solutions.T
            if spectrum:
                members = members @ poles.fitted(shifts, spectrum, lambda lam: 1 / (1 + lam * system.shifts), math.inf)
            return (members * amplitudes / system.scaling).ravel()

        report = {"path": family.path, "iterations": family.iterations, "error_estimate": family.error}
        return Result(weights @ solutions, coefficients, {"classical": report})
