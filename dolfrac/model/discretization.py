"""A problem as a linear system, for users who want the matrix."""

from functools import cached_property
from os import PathLike

import scipy.sparse as sp
from petsc4py import PETSc

from dolfrac.core import linalg
from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array
from dolfrac.data.functions import InputFunction
from dolfrac.model.operator import DiscreteOperator
from dolfrac.output import matrices
from dolfrac.spaces.resolution import load_warnings
from dolfrac.systems.solver import SystemNeed


class Discretization:
    """What `discretize` returns: an operator with a load, which make a symmetric positive definite system A x = b.

    All its methods are collective.
    """

    def __init__(self, operator: DiscreteOperator, f: InputFunction) -> None:
        self.operator, self.system, self.space, self._f = operator, operator.system, operator.space, f
        self.load = self.space.load(f)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return (*self.operator.warnings, *load_warnings(self.space, self._f))

    def meeting(self, need: SystemNeed) -> "Discretization":
        """The same with a system that is explicit enough for that need."""
        if self.space.placement.moved():  # its matrices are assembled on first use
            raise InputError("The mesh's coordinates were changed after discretize. Call discretize again.")
        operator = self.operator.meeting(need, self.load)
        return self if operator is self.operator else Discretization(operator, self._f)

    def to_scipy(self) -> tuple[sp.csr_array, Array]:
        """Return A and b, whole on every rank.

        The unknowns are ordered by point as in `points`, and for each point by layer or mode in y.
        """
        explicit = self.meeting("matrix")
        return explicit.system.to_scipy(), explicit.system.whole(explicit.system.rhs(explicit.load))

    def to_petsc(self) -> tuple[PETSc.Mat, PETSc.Vec]:
        """Return copies of A and b, distributed by rows, in an order that depends on the partition."""
        explicit = self.meeting("matrix")
        matrix = linalg.from_rows(explicit.system.comm, linalg.to_rows(explicit.system.matrix))
        return matrix, linalg.vector(matrix, explicit.system.rhs(explicit.load))

    def save(self, path: str | PathLike[str]) -> None:
        """Write what `to_scipy` gives: Matrix Market to A.mtx and A_b.mtx, or A and then b to a .petsc file."""
        explicit = self.meeting("matrix")
        matrices.save(path, explicit.system, explicit.system.rhs(explicit.load), self.space.sources)

    def points(self) -> Array:
        """Return the free nodes, of shape (n, d): in the mesh's input order, or on a Box with x1 slowest."""
        space = self.meeting("matrix").space
        order = linalg.gather_vector(space.comm, space.order).argsort(kind="stable")
        return linalg.gather_vector(space.comm, space.points)[order]
