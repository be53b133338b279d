"""Faults of a mesh that would spoil a solve."""

import weakref

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array, Comm
from dolfrac.mesh import cells as reference
from dolfrac.mesh import folds, seams
from dolfrac.mesh.attachments import attachments
from dolfrac.mesh.boundary import facet_sums, own_facets
from dolfrac.mesh.cells import Block, coordinate_count, geometry_element
from dolfrac.mesh.placement import Placement
from dolfrac.mesh.shapes import Shapes, cross, determinant, length

_SEAM, _SLIT = _JOINS = "The mesh is not joined up", "The mesh is not merged"  # how the warnings of seams start
# The warnings of each mesh that has passed, and where its nodes lay then.
_PASSED: weakref.WeakKeyDictionary[Mesh, tuple[Placement, tuple[str, ...]]] = weakref.WeakKeyDictionary()


def place(point: Array) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def check_mesh(mesh: Mesh) -> tuple[str, ...]:
    """Refuse a mesh that cannot be solved on, and return the warnings of its seams. Collective.

    The work is done again only if the coordinates have changed.
    """
    kind = mesh.topology.cell_name()
    if kind not in reference.DEGREE:
        raise InputError(f"Cells of the kind {kind} are not supported. Use {', '.join(reference.DEGREE)}.")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh has single-precision coordinates. Create it with dtype=numpy.float64.")
    if mesh not in _PASSED or _PASSED[mesh][0].moved():
        _remember(mesh, _examine(mesh))
    return _PASSED[mesh][1]


def mark_checked(mesh: Mesh) -> None:
    """Spare `check_mesh` a mesh whose cells passed `check_cells` and `check_connections` as it was read."""
    _remember(mesh, tuple(warning for warning in attachments(mesh).warnings if warning.startswith(_JOINS)))


def with_seams(warnings: tuple[str, ...], found: tuple[str, ...]) -> tuple[str, ...]:
    """A mesh's warnings, with the seams that were `found` in place of those that it had when it was read."""
    return (*(warning for warning in warnings if not warning.startswith(_JOINS)), *found)


def unsaid(warnings: tuple[str, ...], said: tuple[str, ...]) -> tuple[str, ...]:
    """Those of `warnings` that are news. A seam is none if one was told of, in whatever place."""
    told = tuple(start for start in _JOINS if any(warning.startswith(start) for warning in said))
    return tuple(warning for warning in warnings if warning not in said and not warning.startswith(told))


def _remember(mesh: Mesh, warnings: tuple[str, ...]) -> None:
    _PASSED[mesh] = Placement(weakref.proxy(mesh)), warnings


def _examine(mesh: Mesh) -> tuple[str, ...]:
    topology, element, facets = mesh.topology, geometry_element(mesh), own_facets(mesh).T
    points, cells = mesh.geometry.x[:, : coordinate_count(mesh)], mesh.geometry.dofmaps[0][: facets.shape[1]]
    fault = ""
    try:
        check_cells(element, points, cells)
    except InputError as error:
        fault = str(error)
    if fault := max(mesh.comm.allgather(fault)):  # the same one on every rank
        raise InputError(fault)
    corners, vertex_map = len(reference.nodes(topology.cell_name(), 1)), topology.index_map(0)
    labels = vertex_map.local_to_global(np.arange(vertex_map.size_local + vertex_map.num_ghosts, dtype=np.int32))
    vertices = topology.connectivity(topology.dim, 0).array.reshape(-1, corners)[: len(cells)]
    shapes = _shapes(element, points, cells, labels[vertices])
    counts = facet_sums(mesh)
    sums = np.array([facet_sums(mesh, component.T) for component in folds.sides(shapes)])
    _refuse_folds(mesh.comm, shapes, folds.folded(counts, sums)[facets])
    return _seam_warnings(mesh.comm, shapes, (counts == 1)[facets])


def _shapes(element: basix.finite_element.FiniteElement, points: Array, cells: Array, labels: Array) -> Shapes:
    return Shapes(element, *(np.ascontiguousarray(rows.T) for rows in (points, cells, labels)))


def check_cells(element: basix.finite_element.FiniteElement, points: Array, cells: Array) -> None:
    """Refuse cells that have no volume or fold over themselves. Either orientation is fine."""
    if not np.isfinite(points).all():
        raise InputError("The mesh has a node whose coordinates are not finite. Export it again.")
    shapes = _shapes(element, points, cells, cells[:, :0])
    inner = basix.make_quadrature(element.cell_type, 1 if shapes.affine else 4)[0]
    for chunk in shapes.chunks():
        tangents, coordinates = chunk.tangents(inner), chunk.coordinates()
        lengths = length(tangents.swapaxes(0, 1))
        volumes = _signed_volumes(tangents / np.where(lengths > 0, lengths, 1)[:, None])
        bad = (volumes * np.sign(volumes[:1])).min(axis=0) < 1e-13
        bad |= lengths.min(axis=(0, 1)) <= 2e-15 * np.abs(coordinates).max(axis=(0, 1))
        if bad.any():
            raise InputError(
                f"The mesh has a degenerate cell near {place(coordinates[..., np.argmax(bad)].mean(axis=1))}: "
                "it has no volume, or folds over itself. Remove it, or mesh the domain again."
            )


def _signed_volumes(tangents: Array) -> Array:
    """Determinants; on curves and surfaces, with the sign relative to each cell's first point."""
    if len(tangents) == tangents.shape[1]:
        return determinant(tangents)
    normals = tangents[0] if len(tangents) == 1 else cross(*tangents)
    return length(normals) * np.sign((normals * normals[:, :1]).sum(axis=0))


def check_connections(points: Array, block: Block) -> tuple[str, ...]:
    """Refuse facets with more than two cells and cells that fold over their neighbours, and warn of seams."""
    shapes = _shapes(reference.lagrange(block.kind, block.degree), points, block.nodes, block.vertices)
    keys = shapes.facet_keys()
    _, numbers, counts = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
    facets = numbers.reshape(keys.shape)
    if counts.max() > 2:
        raise InputError(
            f"{counts.max()} cells share a facet near {_first(_centres(shapes, (counts == counts.max())[facets]))}. "
            "Cells overlap or branch there; mesh the domain again."
        )
    sums = np.array([np.bincount(numbers, component.ravel()) for component in folds.sides(shapes)])
    _refuse_folds(MPI.COMM_SELF, shapes, folds.folded(counts, sums)[facets])
    return _seam_warnings(MPI.COMM_SELF, shapes, (counts == 1)[facets])


def _centres(shapes: Shapes, marked: Array) -> Array:
    """The centres of the facets that are marked in (facet, cell), a row each."""
    facet, cell = np.nonzero(marked)
    return shapes[cell].at(shapes.facet_centres)[:, facet, np.arange(len(cell))].T


def _first(points: Array) -> str:
    """The place of one of the points, whatever their order."""
    return place(points[np.lexsort(points.T[::-1])[0]])


def _refuse_folds(comm: Comm, shapes: Shapes, folded: Array) -> None:
    centres = np.concatenate(comm.allgather(_centres(shapes, folded)))
    if len(centres):
        raise InputError(
            f"The mesh folds over itself near {_first(centres)}: cells that share a facet lie on the same side of it, "
            f"and so overlap, at {len(centres) // 2} facet(s). If you moved its nodes, move them less far; "
            "otherwise mesh the domain again."
        )


def _seam_warnings(comm: Comm, shapes: Shapes, outer: Array) -> tuple[str, ...]:
    twins, contacts = seams.find(comm, shapes, outer)
    unmerged = len(twins) and f"{len(twins)} pair(s) of coincident nodes, one at {_first(twins)}"
    if len(contacts):
        middle = contacts[np.lexsort(contacts.T[::-1])[len(contacts) // 2]]
        return (
            f"{_SEAM} near {place(middle)}: it has hanging nodes, or parts that touch or overlap without sharing "
            "nodes. The seam is taken as a boundary, on which u = 0, and an overlap counts twice. If the parts are "
            "one body, join them and mesh again, so that neighbouring cells share whole facets "
            "(in gmsh: BooleanFragments, or Coherence)." + (f" It has {unmerged}." if unmerged else ""),
        )
    if unmerged:
        return (
            f"{_SLIT}: it has {unmerged}. They are taken as a slit, on which u = 0. "
            "If they are not one, merge them (in gmsh: Coherence Mesh), and remove any part that is there twice.",
        )
    return ()
