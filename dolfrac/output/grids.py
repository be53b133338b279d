"""A distributed function as one VTK grid on rank 0."""

from dataclasses import dataclass

import basix.ufl
import dolfinx.cpp.io
import numpy as np
from dolfinx import fem

from dolfrac import parallel
from dolfrac.domains import cells as reference
from dolfrac.domains.assembly import node_coordinates
from dolfrac.domains.data import geometry_element
from dolfrac.parallel import Array


@dataclass(frozen=True)
class Grid:
    """Cells of one kind in VTK's node order, with a value at each point. Points have `dim` coordinates."""

    kind: str
    degree: int
    points: Array
    cells: Array
    values: Array


def nodal(function: fem.Function, degree: int) -> fem.Function:
    """`function` as a real one on equally spaced nodes of that degree, which is what files hold. Collective."""
    V = function.function_space
    real = fem.Function(V, name=function.name, dtype=np.float64)
    real.x.array[:] = function.x.array.real
    if degree == V.element.basix_element.degree < 3:
        return real
    element = basix.ufl.element("Lagrange", V.mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced)
    result = fem.Function(fem.functionspace(V.mesh, element), name=function.name, dtype=np.float64)
    result.interpolate(real)
    result.x.scatter_forward()
    return result


def full_degree(function: fem.Function) -> int:
    """The degree that shows both the function and the shape of its cells."""
    V = function.function_space
    return int(max(V.element.basix_element.degree, geometry_element(V.mesh).degree))


def gathered(function: fem.Function) -> Grid | None:
    """The whole function on rank 0, and None on the others. Collective."""
    degree = full_degree(function)
    function = nodal(function, degree)
    V, mesh = function.function_space, function.function_space.mesh
    index_map, kind = V.dofmap.index_map, mesh.topology.cell_name()
    numbers = index_map.local_to_global(np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32))
    cells = numbers[V.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]]
    order = dolfinx.cpp.io.perm_vtk(mesh.topology.cell_type, len(reference.nodes(kind, degree)))
    points = node_coordinates(V)[: index_map.size_local]
    parts = parallel.lasting(mesh.comm).gather((points, cells[:, np.argsort(order)], function.x.array[: len(points)]))
    if parts is None:
        return None
    return Grid(kind, degree, *(np.concatenate(pieces) for pieces in zip(*parts, strict=True)))
