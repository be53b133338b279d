"""The boundary of a mesh."""

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference
from dolfrac.mesh.attachments import node_labels


def boundary_facets(mesh: Mesh) -> Array:
    """The local facets, ghosts included, that have one cell. Collective.

    DOLFINx's `exterior_facet_indices` takes a vertex between two ranks' intervals for a boundary.
    """
    return np.flatnonzero(facet_sums(mesh) == 1).astype(np.int32)


def own_facets(mesh: Mesh) -> Array:
    """The local facets of this rank's own cells, a row for each cell. Collective."""
    topology, tdim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(tdim, tdim - 1)
    topology.create_connectivity(tdim - 1, tdim)
    rows = topology.connectivity(tdim, tdim - 1).array.reshape(-1, len(reference.facets(topology.cell_name())))
    return rows[: topology.index_map(tdim).size_local]


def facet_sums(mesh: Mesh, values: Array | None = None) -> Array:
    """For each local facet, the sum of its cells' `values`, laid out as `own_facets`; or their number. Collective."""
    facets = own_facets(mesh).ravel()
    sums = la.vector(mesh.topology.index_map(mesh.topology.dim - 1), dtype=np.float64)
    sums.array[:] = np.bincount(facets, None if values is None else values.ravel(), len(sums.array))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return sums.array.copy()


def facet_nodes(mesh: Mesh, facets: Array) -> Array:
    """The local geometry nodes at the vertices of each facet. Collective."""
    tdim, count = mesh.topology.dim, reference.facets(mesh.topology.cell_name()).shape[1]
    mesh.topology.create_connectivity(tdim - 1, 0)
    cells, vertices = mesh.topology.connectivity(tdim, 0).array, mesh.topology.connectivity(tdim - 1, 0).array
    nodes = np.zeros(cells.max(initial=-1) + 1, dtype=np.int64)
    nodes[cells] = mesh.geometry.dofmaps[0][:, : len(reference.nodes(mesh.topology.cell_name(), 1))].ravel()
    return nodes[vertices.reshape(-1, count)[facets]]


def facet_keys(mesh: Mesh, facets: Array) -> Array:
    """Fingerprints that identify facets on every rank, and in every mesh cut from this one. Collective."""
    return reference.fingerprints(node_labels(mesh)[facet_nodes(mesh, facets)]).sum(axis=1)
