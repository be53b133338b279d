"""Functions on the cylinder over a domain."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array
from dolfrac.mesh.cells import geometry_element
from dolfrac.mesh.distribute import create_mesh
from dolfrac.mesh.flat import required
from dolfrac.spaces.assembly import input_nodes, node_coordinates
from dolfrac.spaces.mesh_space import MeshSpace
from dolfrac.spaces.sampling import as_points
from dolfrac.spaces.space import Space, Values

_EXTRUDED = {"interval": "quadrilateral", "triangle": "prism", "quadrilateral": "hexahedron"}


@dataclass(frozen=True)
class CylinderFunction:
    """U(x, y) = sum over j of columns[:, j](x) profiles(y)[:, j]. `heights` are the y worth drawing."""

    space: Space
    columns: Values
    profiles: Callable[[Array], Array]
    heights: Array

    def __call__(self, points: ArrayLike) -> Array:
        points = as_points(self.space.comm, points, self.space.dim + 1)
        if (points[:, -1] < 0).any():
            raise InputError("The extension is defined for y >= 0, and y is a point's last coordinate.")
        return (self.space.sampler(points[:, :-1])(self.columns) * self.profiles(points[:, -1])).sum(axis=1)

    @property
    def base(self) -> MeshSpace:
        if not isinstance(self.space, MeshSpace):
            raise InputError(
                "This box was solved without its grid, so its cylinder cannot be written. "
                "Use fewer cells, or sample it with solution.extended(points)."
            )
        return self.space

    def layers(self) -> Array:
        """The values at this rank's unknowns, a column for each of `heights`."""
        return self.columns @ self.profiles(self.heights).T

    def function(self) -> fem.Function:
        """U at `heights`, on a mesh of the cylinder. Collective."""
        cylinder = Cylinder(self.base, self.heights)
        function = fem.Function(cylinder.V, name="U", dtype=np.float64)
        function.x.array[:] = self.base.unknowns.spread(self.layers())[cylinder.base, cylinder.layer]
        return function


def extrudable(space: MeshSpace, in_frame: bool = False) -> bool:
    """Whether DOLFINx can hold the cylinder over `space`, with the same functions in each layer. Collective.

    With `in_frame`, the coordinates of a flat mesh's own plane may replace the user's.
    """
    linear = geometry_element(space.mesh).degree == 1 and space.V.element.basix_element.degree == 1
    dim = space.mesh.topology.dim
    return linear and dim < 3 and (space.dim == dim or (in_frame and space.frame is not None))


class Cylinder:
    """The mesh of a domain times the cells between `heights`; a rank keeps what lies over its own cells.

    Attributes:
        V: The degree-1 space on `mesh`.
        base: For each local degree of freedom of `V`, the one of the domain beneath it.
        layer: For each, the index of its height.
    """

    def __init__(self, space: MeshSpace, heights: Array) -> None:
        below, count = space.V, len(heights)
        index_map = below.dofmap.index_map
        numbers = la.vector(index_map, dtype=np.int64)
        numbers.array[: index_map.size_local] = np.arange(*index_map.local_range)
        numbers.scatter_forward()
        own_cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
        bottoms = numbers.array[below.dofmap.list[:own_cells]][:, None] * count + np.arange(count - 1)[:, None]
        cells = np.concatenate([bottoms, bottoms + 1], axis=2)
        x = required(space.frame).flattened(node_coordinates(below)[: index_map.size_local])
        points = np.column_stack([np.repeat(x, count, axis=0), np.tile(heights, len(x))])
        kind = _EXTRUDED[space.mesh.topology.cell_name()]
        self.mesh: Mesh = create_mesh(space.comm, kind, 1, cells.reshape(-1, cells.shape[2]), points, partition=False)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        beneath, self.layer = np.divmod(input_nodes(self.V), count)
        self.base = index_map.global_to_local(beneath)
