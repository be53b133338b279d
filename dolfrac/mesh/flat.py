"""The plane or the straight line in which a mesh lies, if it lies in one."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core import parallel
from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference
from dolfrac.mesh.cells import geometry_element

_DIGITS = 1e-5  # twice the relative rounding of a coordinate that was written with six digits
_MOST_ROUNDING = 2e-3  # of the mesh's extent; beyond that it is bent, however large its coordinates are
_OFF_PLANE = 0.1  # how far off the plane, relative to the largest cell, a user's point still counts as in it


@dataclass(frozen=True)
class Frame:
    """Cartesian coordinates within a plane or a line. In one that is parallel to axes, they are the user's.

    Attributes:
        centre: A point of the plane, amid the mesh.
        axes: Orthonormal rows that span the plane.
        roughness: How far the mesh's nodes lie off the plane.
        slack: How far a point near the mesh may lie off the plane.
    """

    centre: Array
    axes: Array
    roughness: float = 0.0
    slack: float = 0.0

    @property
    def is_whole_space(self) -> bool:
        return len(self.axes) == len(self.centre)

    @property
    def names(self) -> list[str]:
        """What to call the axes in a picture."""
        return [
            "xyz"[np.argmax(axis)] if axis.max() > 1 - 1e-9 else f"along ({', '.join(f'{x:.2g}' for x in shown)})"
            for axis, shown in zip(self.axes, self.axes.round(3) + 0.0, strict=True)
        ]

    def flattened(self, points: Array) -> Array:
        """From the user's coordinates to the plane's. Equal points stay exactly equal."""
        return points if self.is_whole_space else (points[..., None, :] * self.axes).sum(axis=-1)

    def placed(self, points: Array) -> Array:
        """From the plane's coordinates to the user's."""
        foot = self.centre - self.flattened(self.centre) @ self.axes
        return points if self.is_whole_space else foot + points @ self.axes

    def projected(self, points: Array) -> Array:
        """A user's points moved into the plane, or an error if one is far from it."""
        nearest = self.placed(self.flattened(points))
        off = np.linalg.norm(points - nearest, axis=1)
        far = off > self.slack + _MOST_ROUNDING * np.linalg.norm(points - self.centre, axis=1)
        if far.any():
            what = ("line", "plane")[len(self.axes) - 1]
            raise InputError(
                f"The point {tuple(points[far][0].tolist())} lies outside the domain, {off[far][0]:.3g} off the "
                f"{what} of the mesh, where the solution is not defined. Choose a point in that {what}."
            )
        return nearest


def flat_frame(mesh: Mesh) -> Frame | None:
    """The frame of a mesh that is flat up to the rounding of a file, or None if it is curved. Collective."""
    comm, dim, count = mesh.comm, mesh.topology.dim, reference.coordinate_count(mesh)
    if dim == count:
        return Frame(np.zeros(dim), np.eye(dim))
    nodes = mesh.geometry.x[: mesh.geometry.index_map().size_local, :count]
    largest = np.max(comm.allgather(np.abs(nodes).max(axis=0, initial=0)), axis=0)
    if not np.isfinite(largest).all():
        raise InputError("The mesh has a node whose coordinates are not finite. Export it again.")
    centre = np.zeros(count)
    for _ in range(2):  # the second pass removes the rounding of the first
        centre = (
            centre + parallel.sum_over_ranks(comm, (nodes - centre).sum(axis=0)) / mesh.geometry.index_map().size_global
        )
    offsets = nodes - centre
    factors = comm.allgather(np.linalg.qr(np.vstack([offsets, np.zeros((count, count))]), mode="r"))
    directions = comm.bcast(np.linalg.svd(np.vstack(factors))[2])
    axes, normals = _upright(directions[:dim]), directions[dim:]

    extent = 2 * parallel.max_over_ranks(comm, np.linalg.norm(offsets, axis=1), 0)
    roughness = parallel.max_over_ranks(comm, np.linalg.norm(offsets @ normals.T, axis=1), 0)
    rounding = _DIGITS * max(extent, float(np.linalg.norm(np.abs(normals) @ largest)))
    if roughness > min(rounding, _MOST_ROUNDING * extent) or not _keeps_its_cells(mesh, axes):
        return None
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return Frame(centre, axes, roughness, roughness + _OFF_PLANE * parallel.max_over_ranks(comm, mesh.h(dim, cells), 0))


def required(frame: Frame | None) -> Frame:
    """Refuse the integral operator where there is no frame."""
    if frame is None:
        raise InputError(
            "The integral operator is defined on flat domains, and this mesh lies in no one plane or straight line. "
            "Use the spectral operator. If the mesh is meant to be flat, export it with more digits."
        )
    return frame


def _upright(span: Array) -> Array:
    """The orthonormal basis of the rows' span that follows the coordinate axes nearest to it."""
    shadows = span.T @ span
    nearest = np.sort(np.argsort(-shadows.diagonal().round(6), kind="stable")[: len(span)])
    basis, triangle = np.linalg.qr(shadows[:, nearest])
    return (basis * np.sign(triangle.diagonal())).T


def _keeps_its_cells(mesh: Mesh, axes: Array) -> bool:
    """Whether the cells lie along the plane. Those of a thin tube, or of a small bent piece, do not."""
    element = geometry_element(mesh)
    cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(len(axes)).size_local]
    corners = mesh.geometry.x[cells, : axes.shape[1]]
    edges = reference.jacobians(element, corners, element.points.mean(axis=0)[None])[:, 0]
    spanned = edges[..., 0] if len(axes) == 1 else np.cross(edges[..., 0], edges[..., 1])
    sizes, shadows = np.linalg.norm(spanned, axis=1), np.abs(np.linalg.det(axes @ edges))
    size, shadow, steep = parallel.sum_over_ranks(
        mesh.comm, np.array([sizes.sum(), shadows.sum(), (shadows < sizes / 2).sum()])
    )
    return bool(shadow >= 0.999 * size and not steep)
