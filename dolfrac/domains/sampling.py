"""Values of finite element functions at arbitrary points."""

import zlib
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from dolfrac import parallel
from dolfrac.domains.cells import SIMPLICES, coordinate_count
from dolfrac.domains.data import geometry_element
from dolfrac.domains.flat import Frame
from dolfrac.errors import InputError
from dolfrac.parallel import Array, Comm

_SLACK = 1e-8  # how far outside a cell, relative to its size, a point still counts as inside
_OFF_SURFACE = 0.1  # the same across a surface, whose flat cells only approximate it


def as_points(comm: Comm, points: Any, dim: int) -> Array:
    """Check points that a user gave, and return them with the shape (n, dim). Collective."""
    with parallel.together(comm):
        try:
            array = np.array(points, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"Points must be numbers in an array of shape (n, {dim}).") from None
        if array.ndim < 2 and (dim == 1 or array.size in (0, dim)):
            array = array.reshape(-1, dim)
        if array.ndim == 2 and dim < array.shape[1] == 3 and not array[:, dim:].any():
            array = array[:, :dim]  # padded as DOLFINx pads them
        if array.ndim != 2 or array.shape[1] != dim:
            raise InputError(f"Each point needs {dim} coordinate(s), but the points have the shape {array.shape}.")
        if not np.isfinite(array).all():
            raise InputError("A point has a coordinate that is not finite.")
    parallel.agreed(comm, "points", zlib.crc32(np.ascontiguousarray(array + 0.0)))
    return array


def outside_error(point: Array) -> InputError:
    return InputError(
        f"The point {tuple(point.tolist())} lies outside the domain, where the spectral operator's "
        "solution is not defined. Choose a point inside the mesh."
    )


def interpolator(
    V: fem.FunctionSpace, points: Array, zero_outside: bool, frame: Frame | None = None
) -> Callable[[Array], Array]:
    """Return the map from local degrees of freedom to the values at `points` on every rank. Collective.

    `frame` is that of the mesh, if it is flat.
    """
    comm = V.mesh.comm
    if not len(points):
        return lambda values: np.zeros((0, *values.shape[1:]))
    found, cells, reference = _locate(V.mesh, frame.projected(points) if frame else points, frame)
    owner = np.full(len(points), comm.size)
    owner[found] = comm.rank
    comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
    if (owner == comm.size).any() and not zero_outside:
        raise outside_error(points[np.argmax(owner)])
    mine = owner[found] == comm.rank
    weights = _tabulate(V.element.basix_element, reference[mine])[0]

    def interpolate(values: Array) -> Array:
        result = np.zeros((len(points), *values.shape[1:]))
        result[found[mine]] = np.einsum("pn,pn...->p...", weights, values[V.dofmap.list[cells[mine]]])
        return parallel.total(comm, result)

    return interpolate


def _tabulate(element: Any, points: Array) -> Array:
    """Basis functions and their derivatives: (1 + tdim, point, function)."""
    if not len(points):
        return np.zeros((1 + points.shape[1], 0, element.dim))
    return element.tabulate(1, np.ascontiguousarray(points))[..., 0]


def _locate(mesh: Mesh, points: Array, frame: Frame | None = None) -> tuple[Array, Array, Array]:
    """The points that lie in this rank's cells, with a cell and reference coordinates for each.

    DOLFINx's own collision test has an absolute tolerance, which misplaces points in small domains.
    """
    tdim, gdim = mesh.topology.dim, coordinate_count(mesh)
    element = geometry_element(mesh)
    own = np.arange(mesh.topology.index_map(tdim).size_local, dtype=np.int32)
    if not len(own):
        return own, own, np.zeros((0, tdim))
    bulge = _OFF_SURFACE if element.degree > 1 or gdim > tdim else _SLACK
    tree = geometry.bb_tree(mesh, tdim, padding=bulge * mesh.h(tdim, own).max(), entities=own)
    candidates = geometry.compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 3 - gdim))))
    index = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
    cells = candidates.array.copy()
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :gdim] - points[index, None]
    corners = frame.flattened(corners) if frame else corners

    reference = np.tile(element.points.mean(axis=0), (len(cells), 1))
    for _ in range(20):  # Newton's method, in the least-squares sense on surfaces
        table = _tabulate(element, reference)
        miss = np.einsum("cn,cng->cg", table[0], corners)
        slopes = table[1:].transpose(1, 0, 2) @ corners
        lengths = np.linalg.norm(slopes, axis=2, keepdims=True).clip(1e-300)
        slopes /= lengths
        normal = slopes @ slopes.transpose(0, 2, 1) + 1e-15 * np.eye(tdim)
        step = (np.linalg.solve(normal, slopes @ miss[:, :, None]) / lengths)[:, :, 0]
        previous, reference = reference, np.clip(reference - step, -0.5, 1.5)
        if np.abs(reference - previous).max(initial=0) < 1e-11:
            break
    upper = reference.sum(axis=1) if mesh.topology.cell_name() in SIMPLICES else reference.max(axis=1)
    beyond = np.maximum(np.maximum(-reference.min(axis=1), upper - 1), 0)
    distance = np.linalg.norm(miss, axis=1) / np.ptp(corners, axis=1).max(axis=1)
    slack = _OFF_SURFACE if gdim > tdim and not frame else _SLACK
    blur = 4 * frame.roughness if frame else 0.0  # rounding moved the boundary within the plane as well
    inside = np.flatnonzero(beyond + distance <= slack + np.minimum(blur / lengths.min(axis=(1, 2)), _OFF_SURFACE))
    best = inside[np.argsort((beyond + distance)[inside], kind="stable")]
    best = best[np.unique(index[best], return_index=True)[1]]
    return index[best], cells[best], reference[best]
