"""Graded meshes of the space around a domain, for the integral operator.

Cells grow with the distance from the boundary, at a rate that tends to 0 with the mesh size, so that the
exterior's share of the error vanishes under refinement too.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfrac.errors import InputError
from dolfrac.parallel import Array


class Grading:
    """For a domain of that diameter, whose cells have about the size `h`."""

    def __init__(self, diameter: float, h: float, dim: int, s: float) -> None:
        self.diameter = diameter
        self.rate = min(0.4, 1.6 * math.sqrt(h / diameter))
        # Cutting space off at a distance R changes the form by about (diameter / R)^(d + 2s) / 20,
        # which this keeps at a hundredth of the mesh error, h / diameter.
        self.reach = diameter * (5 * diameter / h) ** (1 / (dim + 2 * s))

    def growth(self, distance: Array) -> Array:
        """By how much cells at that distance may be larger than those at the boundary."""
        return distance * np.minimum(self.rate * np.sqrt(1 + distance / self.diameter), 1.5)

    def steps(self, h: float, length: float) -> Array:
        """The distances of nodes from a boundary cell of size h, up to `length` or just beyond."""
        distances = [h]
        while distances[-1] < length:
            distances.append(distances[-1] + h + float(self.growth(np.array(distances[-1]))))
        return np.array(distances)


def around_intervals(x: Array, cells: Array, grading: Grading) -> Array:
    """The sorted nodes of a line that holds the given cells, with the gaps between them filled."""
    ends = np.sort(x[cells], axis=1)
    ends = ends[np.argsort(ends[:, 0])]
    sizes = ends[:, 1] - ends[:, 0]
    parts = [ends.ravel(), ends[0, 0] - grading.steps(sizes[0], grading.reach)]
    parts.append(ends[-1, 1] + grading.steps(sizes[-1], grading.reach))
    for k in np.flatnonzero(ends[1:, 0] > ends[:-1, 1]):
        half = (ends[k + 1, 0] - ends[k, 1]) / 2
        left, right = (grading.steps(size, half) for size in sizes[k : k + 2])
        parts += [ends[k, 1] + left * half / left[-1], ends[k + 1, 0] - right[:-1] * half / right[-1]]
    return np.unique(np.concatenate(parts))


def around_triangles(points: Array, cells: Array, grading: Grading) -> tuple[Array, Array, Array]:
    """Points and triangles of a large square that holds the given ones, and each given point's new number."""
    import pythoncdt

    points, numbers = np.unique(points, axis=0, return_inverse=True)  # the sides of a slit meet for y > 0
    cells = _counterclockwise(points, numbers[cells])
    edges = cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    boundary = edges[~np.isin(_keys(edges), _keys(edges[:, ::-1]))]  # the domain lies on their left
    outer, local = np.unique(boundary, return_inverse=True)
    extra = _scattered(points[boundary], grading)
    vertices = np.vstack([points[outer], extra])
    options = pythoncdt.VertexInsertionOrder.AUTO, pythoncdt.IntersectingConstraintEdges.NOT_ALLOWED
    triangulation = pythoncdt.Triangulation(*options, 0.0)
    try:
        triangulation.insert_vertices(vertices)
        triangulation.insert_edges(local.astype(np.uintc))
        triangulation.erase_super_triangle()
    except RuntimeError:
        raise InputError("The boundary of the mesh crosses itself, so its exterior cannot be meshed.") from None
    found = triangulation.triangles_array()["vertices"].astype(np.int64)
    points, found = np.vstack([points, extra]), np.r_[outer, len(points) + np.arange(len(extra))][found]

    # Flood from the left of the boundary's edges, without crossing one, to find what is inside.
    sides = _counterclockwise(points, found)[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    owner, inner = np.arange(len(sides)) // 3, np.isin(_keys(sides), _keys(boundary))
    if inner.sum() != len(boundary):
        raise InputError("Pieces of the mesh touch without sharing their nodes. Merge them, or move them apart.")
    passable = ~inner & ~np.isin(_keys(sides[:, ::-1]), _keys(boundary))
    shared = np.unique(_keys(np.sort(sides[passable], axis=1)), return_inverse=True)[1]
    incidence = sp.csr_array((np.ones(len(shared)), (owner[passable], shared)), (len(found), len(sides)))
    component = connected_components(incidence @ incidence.T, directed=False)[1]
    return points, np.vstack([cells, found[~np.isin(component, component[owner[inner]])]]), numbers


def _keys(edges: Array) -> Array:
    return edges[:, 0].astype(np.int64) << 32 | edges[:, 1]


def _counterclockwise(points: Array, cells: Array) -> Array:
    a, b = (points[cells[:, k]] - points[cells[:, 0]] for k in (1, 2))
    return np.where((a[:, 0] * b[:, 1] < a[:, 1] * b[:, 0])[:, None], cells[:, ::-1], cells)


def _scattered(segments: Array, grading: Grading) -> Array:
    """The centres of a quadtree's leaves, which are as large as the grading allows, and the outer corners."""
    lengths = np.repeat(np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1), 4)
    along = np.array([1, 3, 5, 7])[:, None] / 8
    tree = KDTree((segments[:, :1] * (1 - along) + segments[:, 1:] * along).reshape(-1, 2))
    quarters = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    centres, half = (tree.mins + tree.maxes)[None] / 2, grading.reach + grading.diameter
    found = [centres + half * quarters]
    while len(centres):
        distances, nearest = tree.query(centres, 8)
        sizes = (lengths[nearest] + grading.growth((distances - half / 2).clip(0))).min(axis=1)
        leaf = 2 * half <= 1.3 * sizes
        found.append(centres[leaf & (distances > 0.5 * np.maximum(lengths[nearest] / 2, sizes[:, None])).all(axis=1)])
        half /= 2
        centres = (centres[~leaf, None] + half * quarters).reshape(-1, 2)
    return np.vstack(found)
