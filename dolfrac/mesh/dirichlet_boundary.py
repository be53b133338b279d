"""The part of a boundary on which u = 0, and the corners of the boundary."""

from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core.parallel import Array
from dolfrac.mesh import exchange
from dolfrac.mesh.attachments import node_labels
from dolfrac.mesh.boundary import facet_sums, own_facets
from dolfrac.mesh.cells import facets as reference_facets
from dolfrac.mesh.cells import fingerprints
from dolfrac.mesh.children import own_vertices
from dolfrac.mesh.tags import tag_members

_FLAT = 0.95  # the least length of the mean of the unit normals round a vertex that is no corner


class DirichletBoundary:
    """All the boundary of a mesh of simplices, except the facets with the tag `neumann`. Collective.

    Attributes:
        fixed: Whether each local node of the geometry is a vertex on it.
    """

    def __init__(self, mesh: Mesh, neumann: str | None) -> None:
        self._mesh, self._labels = mesh, node_labels(mesh)
        cells, sides = np.nonzero((facet_sums(mesh) == 1)[own_facets(mesh)])
        self._cells = own_vertices(mesh)[cells]
        self._facets = np.take_along_axis(self._cells, reference_facets(mesh.topology.cell_name())[sides], axis=1)
        labels = self._labels[self._facets]
        free = () if neumann is None else tag_members(mesh, neumann, mesh.topology.dim - 1)
        self._is_neumann = np.isin(fingerprints(labels).sum(axis=1), np.asarray(free, dtype=np.uint64))
        self.fixed = self._on(self._facets[~self._is_neumann])

    def _on(self, nodes: Array) -> Array:
        """Whether each local node is among the `nodes` of any rank."""
        return np.isin(self._labels, exchange.united(self._mesh.comm, self._labels[nodes].ravel()))

    @property
    def has_free_vertex(self) -> bool:
        return bool(self._mesh.comm.allreduce(int((~self.fixed[own_vertices(self._mesh)]).sum())))

    def are_chords(self, ends: Array) -> Array:
        """Which edges, given by their local nodes, join two vertices of this boundary without lying in it."""
        prints = fingerprints(self._labels)
        facets = prints[self._facets[~self._is_neumann]]
        first, second = np.triu_indices(facets.shape[1], 1)
        within = exchange.united(self._mesh.comm, (facets[:, first] + facets[:, second]).ravel())
        return self.fixed[ends].all(axis=1) & ~np.isin(prints[ends].sum(axis=1), within)

    @cached_property
    def corners(self) -> Array:
        """Whether each local node is a vertex at which the whole boundary bends sharply, or its condition changes."""
        mesh, x = self._mesh, self._mesh.geometry.x
        origins = x[self._facets[:, :1]]
        normals = x[self._cells].mean(axis=1, keepdims=True) - origins
        if mesh.topology.dim > 1 and len(normals):
            tangents = x[self._facets[:, 1:]] - origins
            normals -= normals @ np.linalg.pinv(tangents) @ tangents
        normals = np.broadcast_to(normals / np.linalg.norm(normals, axis=2, keepdims=True), (*self._facets.shape, 3))
        labels, normals = (
            np.concatenate(mesh.comm.allgather(part))
            for part in (self._labels[self._facets].ravel(), normals.reshape(-1, 3))
        )
        vertices, which, counts = np.unique(labels, return_inverse=True, return_counts=True)
        sums = np.array([np.bincount(which, component, len(vertices)) for component in normals.T])
        bent = np.isin(self._labels, vertices[np.linalg.norm(sums, axis=0) < _FLAT * counts])
        return bent | (self.fixed & self._on(self._facets[self._is_neumann]))
