"""A problem as a linear system, with the way back from its solution to u."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any, ClassVar, Protocol

import scipy.sparse as sp
from petsc4py import PETSc

from dolfrac.core import linalg
from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array
from dolfrac.mesh.attachments import attachments
from dolfrac.model.problem import Problem
from dolfrac.output import matrices
from dolfrac.spaces.cylinder_function import CylinderFunction
from dolfrac.spaces.mesh_space import MeshSpace
from dolfrac.spaces.space import Space, Values
from dolfrac.systems.system import LinearSystem, Result


@dataclass(frozen=True)
class Discretization:
    """What `discretize` returns: a symmetric positive definite system. All its methods are collective."""

    _system: LinearSystem
    _space: Space
    _load: Values
    _report: dict[str, Any] = field(default_factory=dict)
    _warnings: tuple[str, ...] = ()
    _extend: Callable[[Result], CylinderFunction] | None = None
    # For a system without a grid: the same with a matrix, on the grid or, if allowed, on a few sines.
    _explicit: "Callable[[bool], Discretization] | None" = None

    def _with_matrix(self, sines: bool = False) -> "Discretization":
        if self._space.placement.moved():  # its matrices are assembled on first use
            raise InputError("The mesh's coordinates were changed after discretize. Call discretize again.")
        if self._explicit is None:
            return self
        return replace(self._explicit(sines), _report=self._report, _warnings=self._warnings)

    def to_scipy(self) -> tuple[sp.csr_array, Array]:
        """A and b, whole on every rank.

        The unknowns are ordered by point as in `points`, and for each point by layer or mode in y.
        """
        return self._with_matrix()._system.to_scipy()

    def to_petsc(self) -> tuple[PETSc.Mat, PETSc.Vec]:
        """Copies of A and b, distributed by rows, in an order that depends on the partition."""
        system = self._with_matrix()._system
        matrix = linalg.from_rows(system.comm, linalg.to_rows(system.matrix))
        return matrix, linalg.vector(matrix, system.rhs)

    def save(self, path: str | PathLike[str]) -> None:
        """Write what `to_scipy` gives: Matrix Market to A.mtx and A_b.mtx, or A and then b to a .petsc file."""
        inputs = attachments(self._space.mesh).sources if isinstance(self._space, MeshSpace) else ()
        matrices.save(path, self._with_matrix()._system, inputs)

    def points(self) -> Array:
        """The free nodes, of shape (n, d): in the mesh's input order, or on a Box with x1 slowest."""
        space = self._with_matrix()._space
        order = linalg.gather_vector(space.comm, space.order).argsort(kind="stable")
        return linalg.gather_vector(space.comm, space.points)[order]


class Method(Protocol):
    """Turns a problem into a linear system, spending at most half of `tol`."""

    _name: ClassVar[str]

    def _discretize(self, problem: Problem, tol: float, gridless: bool = False) -> Discretization: ...
