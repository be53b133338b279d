"""Refining a mesh as it is now, with the tags and fields of the file that it came from."""

from dataclasses import replace

import dolfinx.mesh
import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core import parallel
from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference
from dolfrac.mesh import subdivision
from dolfrac.mesh.attachments import Attachments, attach, attachments, node_labels
from dolfrac.mesh.cells import Block, RawMesh, coordinate_count, fingerprints, geometry_element
from dolfrac.mesh.distribute import create_mesh, require_room

_FACET_KIND = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}  # by the number of vertices


def halved(mesh: Mesh, times: int) -> Mesh:
    """A new mesh, in which every edge is halved `times` times. Collective."""
    comm, dim, old = parallel.persistent_comm(mesh.comm), mesh.topology.dim, attachments(mesh)
    require_room(comm, mesh.topology.index_map(dim).size_global * 2 ** (dim * times), dim, "Use fewer levels.")
    degree = geometry_element(mesh).degree
    if degree == 1 and not (old.sources or old.tags):
        for _ in range(times):
            for entities in range(1, dim):
                mesh.topology.create_entities(entities)
            mesh = dolfinx.mesh.uniform_refine(mesh) if dim > 1 else dolfinx.mesh.refine(mesh)[0]
        return mesh
    raw = _on_root(mesh)
    cells, points, extras = np.zeros((0, 0), dtype=np.int64), np.zeros((0, coordinate_count(mesh))), None
    with parallel.raise_on_all_ranks(comm):
        if raw:
            for _ in range(times):
                raw = subdivision.refined(raw)
            cells, points, extras = raw.blocks[0].nodes, raw.points, _carried(old, raw)
    result = create_mesh(comm, mesh.topology.cell_name(), degree, cells, points)
    attach(result, comm.bcast(extras))
    return result


def _on_root(mesh: Mesh) -> RawMesh | None:
    """The whole mesh on rank 0, as a block of cells and one of tagged facets. Collective."""
    geometry, dim, kind, extras = mesh.geometry, mesh.topology.dim, mesh.topology.cell_name(), attachments(mesh)
    own = geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    coordinates, element = geometry.x[own, : coordinate_count(mesh)], geometry_element(mesh)
    if element.degree > 2:  # its nodes need not be equally spaced
        coordinates = element.tabulate(0, reference.nodes(kind, element.degree))[0, :, :, 0] @ coordinates
    parts = mesh.comm.gather((node_labels(mesh)[own], coordinates, mesh.topology.original_cell_index[: len(own)]))
    if parts is None:
        return None
    labels, coordinates, numbers = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(numbers, kind="stable")
    labels, coordinates, numbers = labels[order], coordinates[order], numbers[order]
    used, first, nodes = np.unique(labels, return_index=True, return_inverse=True)

    def tagged(tag_dim: int, keys: Array) -> dict[int, Array]:
        return {tag: np.flatnonzero(np.isin(keys, keep)) for (d, tag), keep in extras.tags.items() if d == tag_dim}

    cell_fields = {name: values[numbers] for name, values in extras.cell_fields.items()}
    blocks = [Block(kind, nodes.reshape(labels.shape), tagged(dim, numbers), cell_fields)]
    if members := [keys for (d, _), keys in extras.tags.items() if d == dim - 1]:
        facets = blocks[0].nodes[:, reference.facets(kind)].reshape(-1, reference.facets(kind).shape[1])
        keys = fingerprints(used[facets]).sum(axis=1)
        if (kept := np.isin(keys, np.concatenate(members))).any():
            blocks.append(Block(_FACET_KIND[facets.shape[1]], facets[kept], tagged(dim - 1, keys[kept])))
    node_fields = {name: values[used] for name, values in extras.node_fields.items()}
    return RawMesh(coordinates.reshape(labels.size, -1)[first], blocks, extras.names, node_fields)


def _carried(old: Attachments, raw: RawMesh) -> Attachments:
    cells, *facets = raw.blocks
    tags = {(cells.dim, tag): rows for tag, rows in cells.tags.items()}
    for block in facets:
        keys = fingerprints(block.nodes).sum(axis=1)
        tags |= {(block.dim, tag): keys[rows] for tag, rows in block.tags.items()}
    return replace(old, tags=tags, node_fields=raw.data, cell_fields=cells.data, labels=None, origin=None)
