"""Between PETSc and NumPy. Vectors are real arrays of a rank's own rows, whatever PETSc's scalar type."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfrac.parallel import Array, Comm

PREFIX = "dolfrac_"


def from_rows(comm: Comm, rows: sp.csr_array, own_columns: int | None = None) -> PETSc.Mat:
    """Make a PETSc matrix of each rank's rows, which have global column numbers. Collective."""
    rows = sp.csr_array(rows)
    rows.sum_duplicates()
    count = rows.shape[0]
    csr = (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data.astype(PETSc.ScalarType, copy=False),
    )
    size = ((count, None), (count if own_columns is None else own_columns, rows.shape[1]))
    return PETSc.Mat().createAIJ(size, csr=csr, comm=comm)


def to_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """This rank's rows of an assembled matrix, with global column numbers."""
    if "dense" in matrix.getType():
        return sp.csr_array(matrix.getDenseArray(readonly=True).real)
    starts, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values.real, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def gather(matrix: PETSc.Mat) -> sp.csr_array:
    """The whole of an assembled matrix, on every rank. Collective."""
    return sp.vstack(matrix.comm.tompi4py().allgather(to_rows(matrix)), format="csr")


def gather_vector(comm: Comm, values: Array) -> Array:
    """The whole of a distributed vector, on every rank. Collective."""
    return np.concatenate(comm.allgather(values))


def vector(matrix: PETSc.Mat, values: Array) -> PETSc.Vec:
    """A PETSc vector, laid out as the columns of `matrix`, holding a copy of `values`. Collective."""
    result = matrix.createVecRight()
    result.array[:] = values
    return result


def values_of(vec: PETSc.Vec) -> Array:
    """A real copy of this rank's entries."""
    return vec.array_r.real.copy()


def multiplier(matrix: PETSc.Mat) -> Callable[[Array], Array]:
    """Return the function x -> matrix @ x. Both are collective."""
    source, target = matrix.createVecs()

    def multiply(values: Array) -> Array:
        source.array[:] = values
        matrix.mult(source, target)
        return values_of(target)

    return multiply


def diagonal(matrix: PETSc.Mat) -> Array:
    """This rank's part of the diagonal. Collective."""
    return values_of(matrix.getDiagonal())


def absolute_row_sums(matrix: PETSc.Mat) -> Array:
    """The 1-norms of this rank's rows."""
    return abs(to_rows(matrix)).sum(axis=1)


def use_cholesky(pc: PETSc.PC) -> None:
    """Make `pc` a direct solver, with the best package that this PETSc has."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
    else:
        pc.setType("cholesky" if pc.comm.size == 1 else "redundant")
