"""Slicing the simplices at a boundary into thin layers.

In a simplex with some vertices on the boundary, the depth of a point is the sum of its barycentric coordinates at the
others. The slice between two depths is a product of three simplices: the vertices on the boundary, those off it, and
an interval. It is cut into simplices along the monotone paths through that product. Vertices are taken in the order
of their labels, so that neighbours conform, and every layer has equally many cells.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core import parallel
from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference
from dolfrac.mesh.attachments import node_labels
from dolfrac.mesh.cells import geometry_element
from dolfrac.mesh.children import Children, assembled, own_vertices
from dolfrac.mesh.distribute import require_room

GRAIN = 2.0**-36  # depths are rounded up to its multiples


@dataclass(frozen=True)
class Layers:
    """A mesh with layers. For each own cell, it has the own cell of the old mesh that holds it, and the number of
    its layer, which is 0 at the boundary and -1 for a cell that was not sliced."""

    mesh: Mesh
    parents: Array
    numbers: Array


def layered(mesh: Mesh, on_boundary: Array, depths: Array) -> Layers:
    """Slice a mesh of simplices at the `depths`, which rise from 0 to 1. It keeps tags and fields. Collective.

    `on_boundary` says which local nodes of the geometry the layers follow.
    """
    kind, vertices, count = mesh.topology.cell_name(), own_vertices(mesh), len(depths) - 1
    labels, touching = node_labels(mesh)[vertices], on_boundary[vertices]
    order, size = np.lexsort([labels, ~touching]), vertices.shape[1]
    patterns = [_slices(size, held, count) for held in range(size + 1)]
    groups = [np.flatnonzero(touching.sum(axis=1) == held) for held in range(size + 1)]
    total = mesh.comm.allreduce(sum(len(p) * len(g) for p, g in zip(patterns, groups, strict=True)))
    require_room(parallel.persistent_comm(mesh.comm), total, size - 1, "Use fewer layers.")
    parents = np.concatenate([np.repeat(g, len(p)) for p, g in zip(patterns, groups, strict=True)])
    paths = np.concatenate([np.tile(p, (len(g), 1, 1)) for p, g in zip(patterns, groups, strict=True)])
    start, end, level = order[parents[:, None], paths[..., 0]], order[parents[:, None], paths[..., 1]], paths[..., 2]

    # Multiples of the grain are exact, so a point has the same weights in every cell that holds it.
    corners, inner = reference.nodes(kind, 1), np.ceil(depths[1:-1, None] / GRAIN) * GRAIN
    between = corners[:, None, None] * (1 - inner) + corners[:, None] * inner
    numbers = np.select(
        [level == 0, level == count], [start, end], size + (start * size + end) * (count - 1) + level - 1
    )
    children = Children(kind, parents, numbers, np.vstack([corners, between.reshape(-1, size - 1)]))
    result = assembled(mesh, children, geometry_element(mesh).degree)[0]
    made = result.topology.original_cell_index - sum(mesh.comm.allgather(len(parents))[: mesh.comm.rank])
    sliced = (touching.any(axis=1) & ~touching.all(axis=1))[parents]
    return Layers(result, parents[made], np.where(sliced, level[:, 0], -1)[made])


def _slices(size: int, held: int, count: int) -> Array:
    """The children of a simplex with `size` vertices, of which the first `held` lie on the boundary.

    Each of their vertices is a row: the two ends of the edge that it lies on, and its level from 0 to `count`.
    """
    if held in (0, size):
        return np.array([[(vertex, vertex, 0) for vertex in range(size)]])
    steps = [(1, 0, 0)] * (held - 1) + [(0, 1, 0)] * (size - held - 1) + [(0, 0, 1)]
    walks = np.cumsum([[(0, held, 0), *walk] for walk in sorted(set(itertools.permutations(steps)))], axis=1)
    paths = (walks + np.arange(count)[:, None, None, None] * [0, 0, 1]).reshape(-1, size, 3)
    # At the first level the edges from one vertex meet, and at the last those to one vertex.
    moves, level = np.diff(paths, axis=1), paths[:, 1:, 2]
    flat = ((moves[..., 1] == 1) & (level == 0)) | ((moves[..., 0] == 1) & (level == count))
    return paths[~flat.any(axis=1)]
