"""ADIOS2 folders for ParaView's VTX reader.

After a failed write, ADIOS2 leaves the other ranks waiting and cannot be closed. So the room for each
step is tried first, by plain writes whose failure can be shared.
"""

import ctypes
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from dolfinx import fem, io

from dolfrac.core import parallel
from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array, Comm
from dolfrac.mesh.distribute import create_mesh
from dolfrac.output import grids

_BYTES_A_POINT = 41  # coordinates, value, number and ghost mark
_BYTES_OF_METADATA = 8192  # at most, for a rank and a step


def write(comm: Comm, path: Path, frames: Iterable[tuple[float, fem.Function]]) -> None:
    """Write one function on one mesh at several times. Collective."""
    if not hasattr(io, "VTXWriter"):
        raise InputError("This DOLFINx was built without ADIOS2, so it cannot write .bp. Use .xdmf.")
    unfinished = path.with_name("unfinished.bp")  # ADIOS2 has its own ideas about endings
    writer = shown = None
    try:
        for step, (time, function) in enumerate(frames, start=1):
            sampled = grids.on_equispaced_nodes(function, grids.full_degree(function))
            if shown is None:
                shown, sources = _on_right_handed_cells(comm, sampled)
            shown.x.array[:] = sampled.x.array[sources]
            _try_room(comm, path.parent, shown, step)
            if writer is None:
                writer = io.VTXWriter(comm, unfinished, [shown], "BP4")
            writer.write(time)
    finally:
        if writer is not None:
            _close(writer)
    parallel.on_root(comm, lambda: unfinished.rename(path))


def _on_right_handed_cells(comm: Comm, sampled: fem.Function) -> tuple[fem.Function, Array]:
    """A function on the cells as files hold them, and for each of its nodes that of `sampled`. Collective."""
    grid, old = grids.owned_part(sampled), sampled.function_space
    cells = grid.cells[:, np.argsort(grids.vtk_order(grid.kind, grid.degree))]
    given = old.dofmap.index_map.local_to_global(old.dofmap.list.ravel())  # with ghost cells, which would be doubled
    if comm.allreduce(np.array_equal(cells.ravel(), given)) == comm.size:
        return sampled, np.arange(len(sampled.x.array))
    mesh = create_mesh(comm, grid.kind, grid.degree, cells, grid.points, partition=False)
    V = fem.functionspace(mesh, old.ufl_element())
    numbers = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, dtype=np.int64)
    numbers[V.dofmap.list] = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
    return fem.Function(V, name=sampled.name, dtype=np.float64), old.dofmap.index_map.global_to_local(numbers)


def _try_room(comm: Comm, folder: Path, shown: fem.Function, steps: int) -> None:
    """Raise the error of a disk too full for one more step, or of a limit on a file of all. Collective."""
    cells = shown.function_space.dofmap.list
    own = _BYTES_A_POINT * len(shown.x.array) + 8 * (cells.size + len(cells)) + _BYTES_OF_METADATA
    total = comm.allreduce(own)
    with parallel.raise_on_all_ranks(comm), tempfile.TemporaryFile(dir=folder) as file:
        if comm.rank == 0 and hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, total)
        file.truncate(total * steps)


def _close(writer: "io.VTXWriter") -> None:
    try:
        writer.close()
    except Exception:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(writer))  # its destructor would try again, and abort
        raise
