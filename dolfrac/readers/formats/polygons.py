"""Polygons, as formats for surfaces list them."""

from collections.abc import Iterator

import numpy as np

from dolfrac.core.parallel import Array
from dolfrac.mesh.cells import reordered
from dolfrac.readers.formats.source import UnsupportedError

type Part = tuple[str, Array, Array]  # a kind, cells in DOLFINx's order, and the row of the file that each came from


def tables(connectivity: Array, starts: Array, counts: Array) -> Iterator[tuple[Array, Array]]:
    """The rows that have the same number of nodes, and a table of those nodes."""
    for count in np.unique(counts):
        rows = np.flatnonzero(counts == count)
        yield rows, connectivity[starts[rows, None] + np.arange(count)]


def pieces(points: Array, nodes: Array, rows: Array) -> Part:
    """Polygons with the same number of nodes, as quadrilaterals if they have four, and else as triangles."""
    count = nodes.shape[1]
    if count < 3 or nodes.min() < 0 or nodes.max() >= len(points):
        raise ValueError("a face has fewer than three nodes, or one that the file does not have")
    if count == 4:
        return "quadrilateral", reordered("quadrilateral", nodes, "vtk"), rows
    triangles = []
    while nodes.shape[1] > 3:
        ears = _ears(points, nodes)[:, None]
        triangles.append(np.take_along_axis(nodes, (ears + [-1, 0, 1]) % nodes.shape[1], axis=1))
        nodes = nodes[np.arange(nodes.shape[1]) != ears].reshape(len(nodes), -1)
    return "triangle", np.concatenate([*triangles, nodes]), np.tile(rows, count - 2)


def chain(nodes: Array, rows: Array, width: int) -> Part:
    """Each run of `width` consecutive nodes, as in a poly-line or a strip, which repeats a node to turn."""
    links = nodes[:, np.arange(nodes.shape[1] - width + 1)[:, None] + np.arange(width)]
    proper = np.diff(np.sort(links, axis=2), axis=2).all(axis=2)
    return ("point", "interval", "triangle")[width - 1], links[proper], rows[np.nonzero(proper)[0]]


def _ears(points: Array, nodes: Array) -> Array:
    """For each polygon, the corner that makes the best-shaped triangle with no other node in it."""
    corners = points[nodes] - points[nodes[:, :1]]
    before, after = np.roll(corners, 1, axis=1), np.roll(corners, -1, axis=1)
    normals = np.cross(corners, after).sum(axis=1, keepdims=True)
    areas = (np.cross(corners - before, after - corners) * normals).sum(axis=2)
    shapes = areas / (((corners - before) ** 2 + (after - corners) ** 2 + (after - before) ** 2).sum(axis=2) + 1e-300)
    ears, waiting = np.zeros(len(nodes), dtype=int), np.arange(len(nodes))
    while len(waiting):
        ears[waiting] = best = shapes[waiting].argmax(axis=1)
        if not (shapes[waiting, best] > 0).all():
            raise UnsupportedError("one of its polygons crosses itself or has no area. Export it as triangles")
        triangle = waiting[:, None], (best[:, None] + [-1, 0, 1]) % nodes.shape[1]
        inside = (nodes[waiting, :, None] != nodes[triangle][:, None]).all(axis=2)
        for k in range(3):
            start, end = corners[triangle][:, [k - 1]], corners[triangle][:, [k]]
            sides = (np.cross(end - start, corners[waiting] - start) * normals[waiting]).sum(axis=2)
            inside &= sides >= -1e-5 * areas[waiting, best, None]
        shapes[waiting, best] = 0
        waiting = waiting[inside.any(axis=1)]
    return ears
