"""Slicing the simplices at a boundary into thin layers.

In a simplex with some vertices on the boundary, the depth of a point is the sum of its barycentric coordinates at the
others. The slice between two depths is a product of three simplices: the vertices on the boundary, those off it, and
an interval. It is cut into simplices along the monotone paths through that product. Vertices are taken in the order
of their labels, so that neighbours conform, and every layer has equally many cells.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core import parallel
from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference
from dolfrac.mesh import exchange
from dolfrac.mesh.attachments import Attachments, attach, attachments, cell_labels, node_field, node_labels
from dolfrac.mesh.cells import coordinate_count, fingerprints, geometry_element
from dolfrac.mesh.children import own_vertices
from dolfrac.mesh.distribute import create_mesh, require_room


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
    vertices, count = own_vertices(mesh), len(depths) - 1
    labels, touching = node_labels(mesh)[vertices], on_boundary[vertices]
    order, size = np.lexsort([labels, ~touching]), vertices.shape[1]
    patterns = [_slices(size, held, count) for held in range(size + 1)]
    groups = [np.flatnonzero(touching.sum(axis=1) == held) for held in range(size + 1)]
    total = mesh.comm.allreduce(sum(len(p) * len(g) for p, g in zip(patterns, groups, strict=True)))
    require_room(parallel.persistent_comm(mesh.comm), total, size - 1, "Use fewer layers.")
    parents = np.concatenate([np.repeat(g, len(p)) for p, g in zip(patterns, groups, strict=True)])
    paths = np.concatenate([np.tile(p, (len(g), 1, 1)) for p, g in zip(patterns, groups, strict=True)])
    start, end, level = order[parents[:, None], paths[..., 0]], order[parents[:, None], paths[..., 1]], paths[..., 2]

    first, last = labels[parents[:, None], start], labels[parents[:, None], end]
    between = _label(fingerprints(fingerprints(first) + level.astype(np.uint64)) + fingerprints(last))
    new_labels = np.where(level == 0, first, np.where(level == count, last, between))
    weights = np.eye(size)[start] * (1 - depths[level, None]) + np.eye(size)[end] * depths[level, None]
    result, made = _assembled(mesh, parents, weights, new_labels)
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


def _label(prints: Array) -> Array:
    return (fingerprints(prints) >> np.uint64(2)).astype(np.int64)


def _assembled(mesh: Mesh, parents: Array, weights: Array, vertices: Array) -> tuple[Mesh, Array]:
    """The mesh of children whose `vertices` have those labels and barycentric `weights` in their `parents`,
    and which child each of its own cells is. Collective."""
    comm, old, gdim = parallel.persistent_comm(mesh.comm), attachments(mesh), coordinate_count(mesh)
    kind, element, size = mesh.topology.cell_name(), geometry_element(mesh), vertices.shape[1]
    own = reference.shape_functions(kind, size, reference.nodes(kind, element.degree))
    lattice = np.rint(own * element.degree).astype(np.uint64)
    labels = np.hstack([vertices, _label(fingerprints(vertices) @ lattice[size:].T)])
    places, nodes = exchange.distinct(labels.ravel())
    child, node = np.divmod(places, labels.shape[1])
    inside = np.einsum("nv,nvw->nw", lattice[node] / element.degree, weights[child])
    shapes = inside
    if element.degree > 1 and len(inside):
        shapes = element.tabulate(0, inside @ reference.nodes(kind, 1))[0, :, :, 0]
    known = np.column_stack([mesh.geometry.x[:, :gdim], *(node_field(mesh, name) for name in old.node_fields)])
    known = known[mesh.geometry.dofmaps[0][parents[child]]]
    # Differences from the nearest vertex keep that vertex, and flat sides, exact to the last bit.
    nearest = known[np.arange(len(known)), inside.argmax(axis=1)]
    offsets = np.where(np.abs(shapes[..., None]) > 1e-15, shapes[..., None] * (known - nearest[:, None]), 0)
    numbers, dealt_labels, dealt = exchange.numbered(comm, labels.ravel()[places], nearest + offsets.sum(axis=1))
    cells, points = numbers[nodes].reshape(labels.shape), np.ascontiguousarray(dealt[:, :gdim])
    result = create_mesh(comm, kind, element.degree, cells, points, partition=False)
    new_labels, values = exchange.fetched(comm, result.geometry.input_global_indices, dealt_labels, dealt)
    made = result.topology.original_cell_index - sum(comm.allgather(len(parents))[: comm.rank])
    extras = Attachments(old.warnings, old.sources, old.names, old.tags | _facet_tags(mesh, parents, weights, vertices))
    fields = dict(zip(old.node_fields, values.T[gdim:].copy(), strict=True))
    ancestors = cell_labels(mesh)[parents[made]]
    attach(
        result, replace(extras, node_fields=fields, cell_fields=old.cell_fields, labels=new_labels, ancestors=ancestors)
    )
    return result, made


def _facet_tags(mesh: Mesh, parents: Array, weights: Array, vertices: Array) -> dict[tuple[int, int], Array]:
    """For each tag of facets, the fingerprints of the children's facets that carry it. Collective."""
    tags = {key: keys for key, keys in attachments(mesh).tags.items() if key[0] == mesh.topology.dim - 1}
    if not tags:
        return {}
    # A facet is named by the vertex opposite. It lies in a parent's if that one's vertex has no weight in it.
    present = weights > 0
    child, side, whole = np.nonzero(present.sum(axis=1, keepdims=True) == present)
    old, new = fingerprints(node_labels(mesh)[own_vertices(mesh)]), fingerprints(vertices)
    wholes = old.sum(axis=1)[parents[child]] - old[parents[child], whole]
    parts = new.sum(axis=1)[child] - new[child, side]
    return {key: exchange.united(mesh.comm, parts[np.isin(wholes, keys)]) for key, keys in tags.items()}
