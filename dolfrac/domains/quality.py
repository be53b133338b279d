"""Faults of a mesh that would spoil a solve."""

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfrac import parallel
from dolfrac.domains import cells as reference
from dolfrac.domains.cells import Block, coordinate_count
from dolfrac.domains.data import geometry_element
from dolfrac.errors import InputError
from dolfrac.parallel import Array

_CHUNK = 100_000


def place(point: Array) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def check_mesh(mesh: Mesh) -> None:
    """Refuse a mesh that cannot be solved on. Collective."""
    kind = mesh.topology.cell_name()
    if kind not in reference.DEGREE:
        raise InputError(f"Cells of the kind {kind} are not supported. Use {', '.join(reference.DEGREE)}.")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh has single-precision coordinates. Create it with dtype=numpy.float64.")
    with parallel.together(mesh.comm):
        check_cells(geometry_element(mesh), mesh.geometry.x[:, : coordinate_count(mesh)], mesh.geometry.dofmaps[0])


def check_cells(element: basix.finite_element.FiniteElement, points: Array, cells: Array) -> None:
    """Refuse cells that have no volume or fold over. Either orientation is fine."""
    if not np.isfinite(points).all():
        raise InputError("The mesh has a node whose coordinates are not finite. Export it again.")
    affine = element.degree == 1 and element.cell_type.name in reference.SIMPLICES
    inner = basix.make_quadrature(element.cell_type, 1 if affine else 4)[0]
    for start in range(0, len(cells), _CHUNK):
        coordinates = points[cells[start : start + _CHUNK]]
        jacobians = reference.jacobians(element, coordinates, inner)
        lengths = np.sqrt(np.einsum("cpgt,cpgt->cpt", jacobians, jacobians))
        directions = jacobians / np.where(lengths > 0, lengths, 1)[:, :, None]
        volumes = _signed_volumes(directions)
        bad = (volumes * np.sign(volumes[:, :1])).min(axis=1) < 1e-13
        bad |= lengths.min(axis=(1, 2)) <= 2e-15 * np.abs(coordinates).max(axis=(1, 2))
        if bad.any():
            raise InputError(
                f"The mesh has a degenerate cell near {place(coordinates[np.argmax(bad)].mean(axis=0))}: "
                "it has no volume, or folds over itself. Remove it, or mesh the domain again."
            )


def _signed_volumes(edges: Array) -> Array:
    """Determinants; on curves and surfaces, with the sign relative to each cell's first point."""
    gdim, tdim = edges.shape[2:]
    if gdim == tdim == 2:
        return edges[..., 0, 0] * edges[..., 1, 1] - edges[..., 0, 1] * edges[..., 1, 0]
    normals = edges[..., 0] if tdim == 1 else np.cross(edges[..., 0], edges[..., 1])
    if tdim == 3:
        return (normals * edges[..., 2]).sum(axis=-1)
    return np.linalg.norm(normals, axis=-1) * np.sign((normals * normals[:, :1]).sum(axis=-1))


def check_connections(points: Array, block: Block) -> tuple[str, ...]:
    """Refuse facets with more than two cells, and warn of boundary nodes that coincide."""
    facets = block.vertices[:, reference.facets(block.kind)].reshape(-1, reference.facets(block.kind).shape[1])
    keys = reference.fingerprints(facets).sum(axis=1)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    if counts.max() > 2:
        raise InputError(
            f"{counts.max()} cells share a facet near {place(points[facets[first[counts.argmax()]]].mean(axis=0))}. "
            "Cells overlap or branch there; mesh the domain again."
        )
    outer = points[np.unique(facets[first[counts == 1]])]
    if len(outer) < 2:
        return ()
    shortest = np.linalg.norm(points[block.nodes[:, 0]] - points[block.nodes[:, 1]], axis=1).min()
    twins = KDTree(outer).query_pairs(1e-5 * shortest, output_type="ndarray")
    if not len(twins):
        return ()
    return (
        f"The mesh has {len(twins)} pair(s) of coincident nodes that are not merged, one at "
        f"{place(outer[twins[0, 0]])}. They are taken as a slit, on which u = 0. "
        "If they are not one, merge them (in gmsh: Coherence Mesh).",
    )
