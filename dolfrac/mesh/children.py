"""Making the mesh of the children of each rank's own cells, with the tags and fields of their parents.

A new node is known by a hash of the labels of the vertices between which it lies, so ranks agree on it unasked.
"""

from dataclasses import dataclass, replace

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core import parallel
from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference
from dolfrac.mesh import exchange
from dolfrac.mesh.attachments import (
    Attachments,
    Groups,
    attach,
    attach_outline,
    attachments,
    cell_labels,
    node_field,
    node_labels,
    outline_of,
)
from dolfrac.mesh.cells import coordinate_count, fingerprints, geometry_element
from dolfrac.mesh.distribute import create_mesh, mesh_in_place


@dataclass(frozen=True)
class Children:
    """How the own cells of a mesh are cut.

    Attributes:
        kind: The kind of the children.
        parents: The parent of each child.
        vertices: The vertices of each child, among the `points`.
        points: Places in the parents' reference cell, its vertices first.
        fractions: If the points are the vertices and the middles of the edges of a simplex: for each edge of each
            parent, how far from its end with the lower label it is cut instead.
    """

    kind: str
    parents: Array
    vertices: Array
    points: Array
    fractions: Array | None = None

    @staticmethod
    def alike(mesh: Mesh, kind: str, vertices: Array, points: Array) -> "Children":
        """Equally many from each own cell. `vertices` has a row for each child of one cell, or of each."""
        count, shape = len(own_vertices(mesh)), vertices.shape[-2:]
        rows = np.broadcast_to(vertices.astype(np.int32), (count, *shape)).reshape(-1, shape[1])
        return Children(kind, np.repeat(np.arange(count), shape[0]), rows, points)


def own_vertices(mesh: Mesh) -> Array:
    """The local geometry nodes at the vertices of each own cell."""
    corners = len(reference.nodes(mesh.topology.cell_name(), 1))
    return mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local, :corners]


def entities(kind: str, dim: int) -> Array:
    """The vertices of each entity of that dimension of the reference cell."""
    return np.array(basix.topology(basix.CellType[kind])[dim])


def assembled(mesh: Mesh, children: Children, degree: int, *, partition: bool = False) -> tuple[Mesh, Array]:
    """The mesh of the children, and the parent of each own cell, on the rank that cut it. Collective."""
    comm, old, gdim = parallel.persistent_comm(mesh.comm), attachments(mesh), coordinate_count(mesh)
    kind, corners = mesh.topology.cell_name(), node_labels(mesh)[own_vertices(mesh)]
    vertices = _labels(kind, children.points, corners, salt=1)[children.parents[:, None], children.vertices]
    labels = _labels(children.kind, reference.nodes(children.kind, degree), vertices, salt=2)
    places, nodes = exchange.distinct(labels.ravel())
    values = _values(mesh, children, degree, corners, *np.divmod(places, labels.shape[1]))
    numbers, shared, dealt_labels, dealt = exchange.numbered(comm, labels.ravel()[places], values)
    cells = nodes.reshape(labels.shape)
    if partition:
        result = create_mesh(comm, children.kind, degree, numbers[cells], dealt[:, :gdim])
    else:
        (points,) = exchange.fetched(comm, numbers, dealt[:, :gdim])  # the same on all ranks, to the last bit
        result = mesh_in_place(comm, children.kind, degree, cells, numbers, points, shared)
    new_labels, values = exchange.fetched(comm, result.geometry.input_global_indices, dealt_labels, dealt)
    ancestors = cell_labels(mesh)[children.parents]
    parents, ancestors = exchange.fetched(comm, result.topology.original_cell_index, children.parents, ancestors)
    facets = {key: keys for key, keys in old.tags.items() if key[0] < mesh.topology.dim}
    tags = old.tags | _carried(mesh, children, corners, vertices, facets)
    fields = dict(zip(old.node_fields, values.T[gdim:].copy(), strict=True))
    attach(
        result,
        Attachments(
            old.warnings, old.sources, old.names, tags, fields, old.cell_fields, new_labels, ancestors=ancestors
        ),
    )
    if outline := outline_of(mesh):
        members = _carried(mesh, children, corners, vertices, outline.members)
        settled = exchange.united(comm, node_labels(mesh)[among(node_labels(mesh), outline.settled)])
        attach_outline(result, replace(outline, members=members, settled=settled))
    return result, parents


def _labels(kind: str, points: Array, vertices: Array, salt: int) -> Array:
    """The labels of the reference `points` in cells whose `vertices` have those labels. They stay below 2^62."""
    if len(points) == vertices.shape[1]:
        return vertices
    weights = np.rint(_weights(kind, points[vertices.shape[1] :]) * 2**36).astype(np.uint64)
    sums = fingerprints(vertices) @ ((fingerprints(weights) | np.uint64(1)) * (weights > 0)).T
    return np.hstack([vertices, (fingerprints(sums + np.uint64(salt)) >> np.uint64(2)).astype(np.int64)])


def _weights(kind: str, points: Array) -> Array:
    """The weight of each vertex of the reference cell in each of the points. Those that are 0 are so exactly."""
    if kind in reference.SIMPLICES:
        weights = np.column_stack([1 - points.sum(axis=1), points])
    else:
        weights = np.where(reference.nodes(kind, 1) > 0, points[:, None], 1 - points[:, None]).prod(axis=2)
    return np.where(weights > 1e-14, weights, 0)


def _values(mesh: Mesh, children: Children, degree: int, corners: Array, child: Array, node: Array) -> Array:
    """The coordinates and the fields at one `node` of each `child`. `corners` are the labels of the parents."""
    kind, parent, count = mesh.topology.cell_name(), children.parents[child], corners.shape[1]
    table, labels = _weights(kind, children.points), corners[parent]

    def lowest(weights: Array) -> Array:
        return np.where(weights > 0, labels, np.iinfo(np.int64).max).argmin(axis=1)

    def weights_of(vertex: Array) -> Array:
        weights = table[vertex]
        if children.fractions is None:
            return weights
        along = children.fractions[parent, np.maximum(vertex - count, 0), None]
        return np.where(
            weights == 0.5, np.where(np.arange(count) == lowest(weights)[:, None], 1 - along, along), weights
        )

    if degree == 1:
        weights = weights_of(children.vertices[child, node])
    else:
        own = _weights(children.kind, reference.nodes(children.kind, degree))
        weights = np.sum([own[node, k, None] * weights_of(v) for k, v in enumerate(children.vertices[child].T)], axis=0)
    shapes, element = weights, geometry_element(mesh)
    if element.degree > 1 and len(weights):
        shapes = element.tabulate(0, weights @ reference.nodes(kind, 1))[0, :, :, 0]
        shapes[np.abs(shapes) < 1e-14] = 0
    fields = [node_field(mesh, name) for name in attachments(mesh).node_fields]
    known, nodes = np.column_stack([mesh.geometry.x[:, : coordinate_count(mesh)], *fields]), mesh.geometry.dofmaps[0]
    # Differences from a vertex that all neighbours choose keep flat sides flat to the last bit.
    base = known[nodes[parent, lowest(weights)]]
    offsets, finite = np.zeros_like(base), np.where(np.isfinite(base), base, 0)
    for k, shape in enumerate(shapes.T):
        rows = np.flatnonzero(shape)
        offsets[rows] += shape[rows, None] * (known[nodes[parent[rows], k]] - finite[rows])
    return finite + offsets


def _carried(mesh: Mesh, children: Children, corners: Array, vertices: Array, groups: Groups) -> Groups:
    """From the fingerprints of entities, by dimension and number, to those of their parts. Collective."""
    kind, result = mesh.topology.cell_name(), {}
    bits = 1 << np.arange(corners.shape[1])
    supports = (_weights(kind, children.points) > 0) @ bits
    for dim in sorted({dim for dim, _ in groups}):
        members = {key: keys for key, keys in groups.items() if key[0] == dim}
        old, new = entities(kind, dim), entities(children.kind, dim)
        old_keys = fingerprints(corners)[:, old].sum(axis=2)
        known = np.unique(np.concatenate([*members.values()]))
        wanted = among(old_keys, known)
        near = np.flatnonzero(wanted.any(axis=1)[children.parents])
        spans = np.bitwise_or.reduce(supports[children.vertices[near]][:, new], axis=2)
        inside = (spans[:, :, None] & ~bits[old].sum(axis=1) == 0) & wanted[children.parents[near], None]
        child, part, whole = np.nonzero(inside)
        keys = fingerprints(vertices[near[child, None], new[part]]).sum(axis=1)
        pairs = np.concatenate(
            mesh.comm.allgather(np.column_stack([old_keys[children.parents[near[child]], whole], keys]))
        )
        pairs = pairs[np.argsort(pairs[:, 0])]
        wholes = np.ascontiguousarray(pairs[:, 0])
        for key, keys in members.items():
            start, stop = np.searchsorted(wholes, keys), np.searchsorted(wholes, keys, side="right")
            counts = stop - start
            result[key] = np.unique(pairs[np.repeat(stop - np.cumsum(counts), counts) + np.arange(counts.sum()), 1])
    return result


def among(keys: Array, known: Array) -> Array:
    """Which keys are in `known`, which is sorted."""
    if not len(known):
        return np.zeros(keys.shape, dtype=bool)
    return known[np.searchsorted(known, keys).clip(max=len(known) - 1)] == keys
