"""A linear system as Matrix Market or PETSc binary files."""

from os import PathLike
from pathlib import Path

from mpi4py import MPI

import scipy.sparse as sp
from petsc4py import PETSc

from dolfrac import linalg, parallel
from dolfrac.output.staging import staged, writable
from dolfrac.parallel import Array
from dolfrac.system import LinearSystem

ENDINGS = (".mtx", ".petsc")


def save(path: str | PathLike[str], system: LinearSystem) -> None:
    """Write A and b in the order of `to_scipy`. Collective."""
    target = writable(system.comm, path, ENDINGS)
    matrix, rhs = system.to_scipy()
    write = _matrix_market if target.suffix.lower() == ".mtx" else _petsc
    with staged(system.comm, target) as scratch:
        parallel.on_root(system.comm, lambda: write(scratch, matrix, rhs))


def _matrix_market(path: Path, matrix: sp.csr_array, rhs: Array) -> None:
    from scipy.io import mmwrite

    with path.open("wb") as file:
        mmwrite(file, sp.tril(matrix), symmetry="symmetric")
    with path.with_stem(f"{path.stem}_b").open("wb") as file:
        mmwrite(file, rhs[:, None], symmetry="general")


def _petsc(path: Path, matrix: sp.csr_array, rhs: Array) -> None:
    whole = linalg.from_rows(MPI.COMM_SELF, matrix)
    viewer = PETSc.Viewer().createBinary(str(path), "w", MPI.COMM_SELF)
    whole.view(viewer)
    linalg.vector(whole, rhs).view(viewer)
    viewer.destroy()
    path.with_name(f"{path.name}.info").unlink(missing_ok=True)
