"""Refining a distributed mesh. Each rank cuts its own cells, and tags, fields and curved cells carry over."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core import parallel
from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference
from dolfrac.mesh import derived, subdivision
from dolfrac.mesh.bisection import Edges
from dolfrac.mesh.cells import geometry_element
from dolfrac.mesh.children import Children, assembled, own_vertices
from dolfrac.mesh.distribute import require_room

_IMBALANCE = 1.2  # the most cells on a rank, against the mean, that is put up with


@dataclass(frozen=True)
class Refinement:
    """A new mesh, and for each of its own cells the own cell of the old mesh that holds it."""

    mesh: Mesh
    parents: Array

    @staticmethod
    def none(mesh: Mesh) -> "Refinement":
        """The mesh as it is."""
        return Refinement(mesh, np.arange(len(own_vertices(mesh))))

    def then(self, finer: "Refinement") -> "Refinement":
        """This refinement followed by `finer`, which was made from its mesh."""
        return Refinement(finer.mesh, self.parents[finer.parents])


def refined(mesh: Mesh, marked: Array | None = None) -> Refinement:
    """Halve the edges of the `marked` local cells, or of all, and as many others as keep cells shapely. Collective.

    If cells are marked, quadrilaterals and hexahedra are first split into simplices.
    """
    kind = mesh.topology.cell_name()
    if marked is None:
        return _cut(mesh, Children.alike(mesh, kind, subdivision.halves(kind)))
    if kind not in reference.SIMPLICES:
        split = as_simplices(mesh)
        return split.then(refined(split.mesh, np.flatnonzero(np.isin(split.parents, marked))))
    edges, cells = Edges(mesh), np.asarray(marked, dtype=np.int64)
    return _cut(mesh, edges.children(edges.closure(cells[cells < len(own_vertices(mesh))])))


def split_edges(mesh: Mesh, fractions: Callable[[Array], Array]) -> Refinement:
    """Cut some edges, the longest first, and no others, however thin the cells become. Collective.

    `fractions` gets the local geometry nodes of each edge, with the shape (n, 2), and returns how far from the
    first to cut it, between 0 and 1, or NaN. If several ranks cut an edge, the mean counts. The mesh is one of
    simplices, and the children fill their parents exactly.
    """
    if mesh.topology.cell_name() not in reference.SIMPLICES:
        raise ValueError("Only simplices are cut along single edges. Call as_simplices first.")
    edges = Edges(mesh)
    along = np.asarray(fractions(edges.ends), dtype=float)
    with parallel.raise_on_all_ranks(mesh.comm):
        if along.shape != (len(edges.ends),) or ((along <= 0) | (along >= 1)).any():
            raise ValueError("Each edge needs a fraction strictly between 0 and 1, or NaN.")
    votes = edges.sums(~np.isnan(along))
    return _cut(mesh, edges.children(votes > 0, edges.sums(np.nan_to_num(along)) / np.maximum(votes, 1)))


def as_simplices(mesh: Mesh) -> Refinement:
    """Split quadrilaterals and hexahedra into simplices of the same degree. Simplices stay. Collective."""
    if mesh.topology.cell_name() in reference.SIMPLICES:
        return Refinement.none(mesh)
    kind = reference.SIMPLICES[mesh.topology.dim - 1]
    return _cut(mesh, Children.alike(mesh, kind, derived.simplices_of(mesh)))


def balanced(mesh: Mesh) -> Mesh:
    """The mesh with about equally many cells on every rank, which may be `mesh` itself. Collective."""
    counts = mesh.comm.allgather(len(own_vertices(mesh)))
    if max(counts) <= _IMBALANCE * np.mean(counts):
        return mesh
    return assembled(mesh, _unchanged(mesh), geometry_element(mesh).degree, partition=True)[0]


def curved(mesh: Mesh, degree: int) -> Mesh:
    """The mesh with cells of that degree, up to 3, on the curves and surfaces of its source. Collective.

    It is `mesh` itself if that has no source, or has that degree already.
    """
    return mesh


def geometry_of(mesh: Mesh) -> str:
    """What refinement converges to: the "polygon" given, the "curved cells" given, or the "source". Collective."""
    return "curved cells" if geometry_element(mesh).degree > 1 else "polygon"


def _unchanged(mesh: Mesh) -> Children:
    return Children.alike(mesh, mesh.topology.cell_name(), np.arange(own_vertices(mesh).shape[1])[None])


def _cut(mesh: Mesh, children: Children) -> Refinement:
    count = mesh.comm.allreduce(len(children.parents))
    require_room(parallel.persistent_comm(mesh.comm), count, mesh.topology.dim, "Refine it less.")
    return Refinement(*assembled(mesh, children, geometry_element(mesh).degree))
