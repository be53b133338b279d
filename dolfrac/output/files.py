"""Files for ParaView, and tables."""

from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path

import numpy as np
from dolfinx import fem, io

from dolfrac import parallel
from dolfrac.domains.attachments import attachments
from dolfrac.domains.data import geometry_element
from dolfrac.domains.layered import Layered, extrudable
from dolfrac.errors import InputError
from dolfrac.output import grids
from dolfrac.output.staging import staged, writable

type _Frames = Iterable[tuple[float, fem.Function]]

_LINEAR = {"interval": "line", "quadrilateral": "quad", "tetrahedron": "tetra", "prism": "wedge"}


def save(path: str | PathLike[str], field: fem.Function | Layered) -> None:
    """Write a function. A cylinder that DOLFINx cannot hold becomes a series whose time is y. Collective."""
    mesh = field.base.mesh if isinstance(field, Layered) else field.function_space.mesh
    comm = parallel.lasting(mesh.comm)
    target = writable(comm, path, ENDINGS, attachments(mesh).sources)
    frames: _Frames
    if not isinstance(field, Layered):
        frames = [(0.0, field)]
    elif extrudable(field.base):
        frames = [(0.0, field.function())]
    elif target.suffix.lower() in (".vtu", ".csv"):
        raise InputError(f"This cylinder is a series in y, which {target.suffix} cannot hold. Use .xdmf, .pvd or .bp.")
    else:
        layers = zip(field.heights, field.layers().T, strict=True)
        frames = ((float(y), field.base.function(values, name="U")) for y, values in layers)
    with staged(comm, target) as scratch:
        _WRITERS[target.suffix.lower()](comm, scratch, frames)


def _xdmf(comm: parallel.Comm, path: Path, frames: _Frames) -> None:
    """XDMF has cells of order 1 and 2, and values at their nodes."""
    with io.XDMFFile(comm, path, "w") as file:
        shown = None
        for time, function in frames:
            mesh, degree = function.function_space.mesh, min(grids.full_degree(function), 2)
            if shown is None:
                if degree != geometry_element(mesh).degree:
                    mesh = fem.interpolate_geometry(mesh, fem.coordinate_element(mesh.topology.cell_type, degree))
                space = fem.functionspace(mesh, ("Lagrange", degree))
                shown = fem.Function(space, name=function.name, dtype=np.float64)
                file.write_mesh(mesh)
            sampled = grids.nodal(function, degree)
            shown.x.array[shown.function_space.dofmap.list] = sampled.x.array[sampled.function_space.dofmap.list]
            file.write_function(shown, time)


def _pvd(comm: parallel.Comm, path: Path, frames: _Frames) -> None:
    with io.VTKFile(comm, path, "w") as file:
        for time, function in frames:
            file.write_function(grids.nodal(function, grids.full_degree(function)), time)


def _vtx(comm: parallel.Comm, path: Path, frames: _Frames) -> None:
    if not hasattr(io, "VTXWriter"):
        raise InputError("This DOLFINx was built without ADIOS2, so it cannot write .bp. Use .xdmf.")
    writer = shown = None
    for time, function in frames:
        sampled = grids.nodal(function, grids.full_degree(function))
        if writer is None or shown is None:
            writer, shown = io.VTXWriter(comm, path, [sampled], "BP4"), sampled
        shown.x.array[:] = sampled.x.array
        writer.write(time)
    assert writer
    writer.close()


def _vtu(comm: parallel.Comm, path: Path, frames: _Frames) -> None:
    ((_, function),) = frames
    grid = grids.gathered(function)
    with parallel.together(comm):
        if grid is not None:
            import meshio

            curved = f"VTK_LAGRANGE_{'curve' if grid.kind == 'interval' else grid.kind}".upper()
            kind = _LINEAR.get(grid.kind, grid.kind) if grid.degree == 1 else curved
            points = np.pad(grid.points, ((0, 0), (0, 3 - grid.points.shape[1])))
            meshio.Mesh(points, [(kind, grid.cells)], {function.name: grid.values}).write(path, "vtu")


def _csv(comm: parallel.Comm, path: Path, frames: _Frames) -> None:
    """A row for each node, sorted by its coordinates."""
    ((_, function),) = frames
    grid = grids.gathered(function)
    with parallel.together(comm):
        if grid is not None:
            dim = grid.points.shape[1]
            axes = ["x1", "x2", "y"] if function.name == "U" and dim == 3 else list("xyz"[:dim])
            table = np.column_stack([grid.points, grid.values])[np.lexsort(grid.points.T[::-1])]
            np.savetxt(path, table, "%.17g", ",", header=",".join([*axes, function.name]), comments="")


_WRITERS: dict[str, Callable[[parallel.Comm, Path, _Frames], None]]
_WRITERS = {".xdmf": _xdmf, ".vtu": _vtu, ".pvd": _pvd, ".bp": _vtx, ".csv": _csv}
ENDINGS = tuple(_WRITERS)
