"""Seams: places where a mesh's boundary lies on or in other cells of the mesh.

The vertices and the centres of the boundary's facets serve as probes. In a sound mesh a probe lies only in the
cells that it belongs to. Hanging nodes, unmerged nodes and parts that touch or overlap all break that rule.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfrac.core.parallel import Array, Comm
from dolfrac.mesh import cells as reference
from dolfrac.mesh.shapes import Shapes, length

_GAP = 5e-6  # a gap narrower than this part of the thickness of the cells on both sides is taken as none
_ROUNDING = 4 * np.finfo(float).eps
_PAIRS = 50_000  # of a probe and a cell, held at once


class Seams(NamedTuple):
    """Points as rows: one for each pair of boundary nodes that coincide, and every other probe in a foreign cell."""

    twins: Array
    contacts: Array


class _Probes(NamedTuple):
    """A row for each probe. `vertices` has the fingerprints of those that span it, and `keys` their sum."""

    keys: Array
    vertices: Array
    points: Array
    thickness: Array
    is_node: Array


def find(comm: Comm, shapes: Shapes, outer: Array) -> Seams:
    """`outer` marks the facets of this rank's cells that are on the boundary: (facet, cell). Collective."""
    probes = _Probes(*map(np.concatenate, zip(*comm.allgather(_probes(shapes, outer)), strict=True)))
    order = np.lexsort((probes.thickness, probes.keys))
    chosen = order[np.unique(probes.keys[order], return_index=True)[1]]
    probes = _Probes(*(column[chosen] for column in probes))
    hits = np.unique(np.concatenate(comm.allgather(_hits(shapes, probes))))
    nodes = hits[probes.is_node[hits]]
    if not len(nodes):
        return Seams(probes.points[:0], probes.points[hits])
    points, slack = probes.points[nodes], _slack(probes.points[nodes].T, probes.thickness[nodes])
    others = KDTree(points).query_ball_point(points, 4 * slack, return_length=True) - 1
    contacts = hits[~np.isin(probes.vertices[hits], probes.keys[nodes[others > 0]]).all(axis=1)]
    twins = np.repeat(points, others, axis=0)
    return Seams(twins[np.lexsort(twins.T[::-1])][::2], probes.points[contacts])


def _probes(shapes: Shapes, outer: Array) -> _Probes:
    facet, cell = np.nonzero(outer)
    owners, each = shapes[cell], np.arange(len(cell))
    corners = reference.facets(shapes.kind)[facet].T
    marks, thickness = reference.fingerprints(owners.labels[corners, each]), owners.thickness()
    width = len(corners)
    nodes = _Probes(
        marks.ravel(),
        np.repeat(marks.reshape(-1, 1), width, axis=1),
        shapes.points.T[owners.nodes[corners, each].ravel()],
        np.tile(thickness, width),
        np.ones(marks.size, dtype=bool),
    )
    if shapes.dim == 1:
        return nodes
    points = owners.at(shapes.facet_centres)[:, facet, each].T
    centres = _Probes(marks.sum(axis=0), marks.T, points, thickness, np.zeros(len(cell), dtype=bool))
    return _Probes(*map(np.concatenate, zip(nodes, centres, strict=True)))


def _slack(points: Array, thickness: Array) -> Array:
    """The distance below which points count as one."""
    return np.clip(_ROUNDING * np.abs(points).max(axis=0), _GAP * thickness, 0.01 * thickness)


def _hits(shapes: Shapes, probes: _Probes) -> Array:
    """The probes that lie in one of these cells and do not belong to it."""
    found = [np.zeros(0, dtype=np.int64)]
    if not len(shapes) or not len(probes.keys):
        return found[0]
    for cells, cell, probe in _candidates(shapes, probes.points.T):
        own = np.vstack([reference.fingerprints(cells.labels), cells.facet_keys()])
        foreign = (own.take(cell, axis=1) != probes.keys[probe]).all(axis=0)
        cell, probe = cell[foreign], probe[foreign]
        targets = probes.points.T.take(probe, axis=1)
        distance = cells[cell].distance(targets)
        close = np.flatnonzero(distance <= _slack(targets, probes.thickness[probe]))
        found.append(probe[close[distance[close] <= _slack(targets[:, close], cells[cell[close]].thickness())]])
    return np.concatenate(found)


def _candidates(shapes: Shapes, targets: Array) -> Iterator[tuple[Shapes, Array, Array]]:
    """Runs of cells, each with the pairs of a cell and a target that lies in the cell's bounding box and ball."""
    frame, origin = _even_frame(shapes), shapes.points[:, :1]
    points, targets = frame @ (shapes.points - origin), frame @ (targets - origin)
    margin = 0.01 if shapes.element.degree == 1 else 0.3  # a curved cell bulges beyond its nodes
    tree, census = KDTree(targets.T, leafsize=64, balanced_tree=False), _Census(targets, points, len(shapes))
    for chunk in shapes.chunks():
        x = points.take(chunk.nodes, axis=1)
        low, high = x.min(axis=1), x.max(axis=1)
        pad = margin * (high - low).max(axis=0)
        low, high = low - pad, high + pad
        bounds = census.count(low, high)
        near = np.flatnonzero(bounds)
        for run in np.split(near, np.flatnonzero(np.diff(np.cumsum(bounds[near]) // (4 * _PAIRS))) + 1):
            if not len(run):
                continue
            centres = x[..., run].mean(axis=1)
            radii = (1 + margin) * length(x[..., run] - centres[:, None]).max(axis=0)
            lists = tree.query_ball_point(centres.T, radii, return_sorted=False)
            cell = np.repeat(np.arange(len(run)), np.fromiter(map(len, lists), np.int64, len(run)))
            target = np.fromiter(itertools.chain.from_iterable(lists), np.int64, len(cell))
            found, rows = targets.take(target, axis=1), run[cell]
            boxed = ((low.take(rows, axis=1) <= found) & (found <= high.take(rows, axis=1))).all(axis=0)
            yield chunk[run], cell[boxed], target[boxed]


def _even_frame(shapes: Shapes) -> Array:
    """A linear map that undoes the stretching that the cells have in common."""
    tangents = shapes[:: len(shapes) // 2000 + 1].tangents()[:, :, 0]
    tangents = (tangents / np.abs(tangents).max(axis=(0, 1))).swapaxes(0, 1).reshape(len(shapes.points), -1)
    directions, extents, _ = np.linalg.svd(np.hstack([tangents, 0 * tangents, 0 * tangents]), full_matrices=False)
    return directions.T / np.maximum(extents, extents[shapes.dim - 1])[:, None]


class _Census:
    """Bounds the number of targets in any box from above, in constant time, by running sums over `size` bins."""

    def __init__(self, targets: Array, points: Array, size: int) -> None:
        self.low, extent = points.min(axis=1, keepdims=True), np.ptp(points, axis=1, keepdims=True)
        self.bins = int(size ** (1 / len(points))) + 1
        self.width = np.maximum(extent, 1e-6 * extent.max()) / self.bins
        shape = (self.bins + 1,) * len(points)
        flat = np.ravel_multi_index(tuple(self._bin(targets) + 1), shape)
        self.sums = np.bincount(flat, minlength=np.prod(shape)).reshape(shape)
        for axis in range(len(shape)):
            np.cumsum(self.sums, axis=axis, out=self.sums)

    def _bin(self, points: Array) -> Array:
        return np.clip((points - self.low) / self.width, 0, self.bins - 1).astype(np.int64)

    def count(self, low: Array, high: Array) -> Array:
        strides = np.array(self.sums.strides)[:, None] // self.sums.itemsize
        ends = np.array([self._bin(high) + 1, self._bin(low)]) * strides
        total = np.zeros(low.shape[1], dtype=np.int64)
        for corner in itertools.product((0, 1), repeat=len(low)):
            total += (-1) ** sum(corner) * self.sums.take(sum(ends[end, axis] for axis, end in enumerate(corner)))
        return total
