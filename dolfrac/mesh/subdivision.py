"""Cutting cells into smaller ones. Curved geometry, tags and fields carry over, as they do not in DOLFINx."""

import basix
import numpy as np

from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference
from dolfrac.mesh import collapsed
from dolfrac.mesh.cells import Block, RawMesh

# The vertices of each child among the nodes of a second-order cell. Tetrahedra follow Bey, so that
# repeated refinement makes no more than three shapes from each.
CHILDREN = {
    "point": [[0]],
    "triangle": [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]],
    "tetrahedron": [
        *([0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]),
        *([9, 8, 7, 5], [9, 8, 6, 5], [8, 7, 5, 4], [8, 6, 5, 4]),
    ],
}
_DENOMINATOR = 12**3  # of the weight of a vertex in any node of a child

type _Cut = tuple[Block, str, Array]  # a block, its children's kind, and their vertices in the reference cell


def halved_cell(kind: str, times: int) -> tuple[Array, Array]:
    """The cells and the points of the reference cell with its edges halved so often. Its own vertices come first."""
    corners = reference.nodes(kind, 1)
    raw = RawMesh(corners, [Block(kind, np.arange(len(corners))[None])])
    for _ in range(times):
        raw = _rebuilt(raw, [(raw.blocks[0], kind, _halves(kind))])
    points = np.rint(raw.points * 2**times) / 2**times
    is_corner = (points[:, None] == corners).all(axis=2)
    order = np.argsort(np.where(is_corner.any(axis=1), is_corner.argmax(axis=1), len(corners)), kind="stable")
    return np.argsort(order)[raw.blocks[0].nodes], points[order]


def completed(raw: RawMesh) -> RawMesh:
    """Give all cells the full set of nodes of the highest order among them, shared with their neighbours."""
    return _rebuilt(raw, [_whole(block) for block in raw.blocks])


def triangulated(raw: RawMesh) -> RawMesh:
    """Split each quadrilateral along the diagonal from its first node, or the other if that lies outside."""
    halves = reference.nodes("quadrilateral", 1)[reference.HALVES]
    cuts = []
    for block in raw.blocks:
        if block.kind != "quadrilateral":
            cuts.append(_whole(block))
            continue
        points = np.pad(raw.points, ((0, 0), (0, 3 - raw.points.shape[1])))
        a, b, c = (points[block.nodes[:, k]] - points[block.nodes[:, 0]] for k in (1, 3, 2))
        first, second = np.cross(a, b), np.cross(b, c)
        outside = (first * second).sum(axis=1) <= 1e-6 * ((first + second) ** 2).sum(axis=1)
        own = reference.nodes("quadrilateral", block.degree)[: block.nodes.shape[1]]
        mirrored = np.linalg.norm(own[:, None] - np.abs([1, 0] - own), axis=2).argmin(axis=0)
        nodes = np.where(outside[:, None], block.nodes[:, mirrored], block.nodes)
        cuts.append((Block(block.kind, nodes, block.tags, block.data), "triangle", halves))
    return _rebuilt(raw, cuts)


def tetrahedralized(raw: RawMesh) -> RawMesh:
    """Cut hexahedra, prisms and pyramids into tetrahedra, and quadrilateral facets to match."""
    cuts = []
    for block in raw.blocks:
        cuts += [_whole(block)] if block.kind in reference.SIMPLICES else _cones(block)
    return _rebuilt(raw, cuts)


def _cones(block: Block) -> list[_Cut]:
    """Join each cell's lowest-numbered vertex to the facets that face it.

    Every quadrilateral is thus split from its own lowest-numbered vertex, so neighbours agree.
    """
    sides = basix.topology(basix.CellType[block.kind])[block.dim - 1]
    vertices = block.vertices
    # A pattern is the apex, each side's lowest vertex, and for each vertex the first that equals it.
    lowest = [vertices[:, side].argmin(axis=1) * (len(side) == 4) for side in sides]
    patterns = np.column_stack([vertices.argmin(axis=1), *lowest, collapsed.first_equal(vertices)])
    cuts = []
    for (apex, *pattern), chosen in collapsed.alike(patterns):
        children, same = [], np.array(pattern[len(sides) :])
        for side, start in zip(sides, pattern, strict=False):
            halves = [[start, start ^ 1, start ^ 3], [start, start ^ 3, start ^ 2]]
            bases = np.take(side, halves).tolist() if len(side) == 4 else [side]
            children += [[apex, *base] for base in bases if apex not in side]
        if block.dim == 2 or collapsed.along_edges(block.kind, same):
            children = [child for child in children if len(set(same[child])) == len(child)] or children
        corners = reference.nodes(block.kind, 1)[children]
        cuts.append((block.subset(chosen), reference.SIMPLICES[block.dim - 1], corners))
    return cuts


def _whole(block: Block) -> _Cut:
    return block, block.kind, reference.nodes(block.kind, 1)[None]


def _halves(kind: str) -> Array:
    if kind in CHILDREN:
        return reference.nodes(kind, 2)[CHILDREN[kind]]
    corners = reference.nodes(kind, 1)
    return (corners[:, None] + corners) / 2


def _rebuilt(raw: RawMesh, cuts: list[_Cut]) -> RawMesh:
    """Make the children. A node is known by the weights of its parent's vertices in it, not by its place."""
    dim = raw.blocks[0].dim
    degree = max(block.degree for block in raw.blocks if block.dim == dim)
    values = np.column_stack([raw.points, *raw.data.values()])
    keys, samples = [], []
    for block, kind, corners in cuts:
        if kind == "point":
            keys.append(reference.fingerprints(block.nodes) * np.uint64(_DENOMINATOR))
            continue
        own = reference.nodes(kind, degree if block.dim == dim else 1)
        inside = (reference.shape_functions(kind, corners.shape[1], own) @ corners).reshape(-1, block.dim)
        weights = reference.shape_functions(block.kind, block.vertices.shape[1], inside) * _DENOMINATOR
        keys.append(
            (reference.fingerprints(block.vertices) @ np.rint(weights).astype(np.uint64).T).reshape(-1, len(own))
        )
        if block.dim == dim:
            shapes = reference.shape_functions(block.kind, block.nodes.shape[1], inside)
            samples.append((shapes.round(15) @ values[block.nodes]).reshape(-1, values.shape[1]))

    known, first = np.unique(np.concatenate([k.ravel() for k in keys[: len(samples)]]), return_index=True)
    numbers = np.argsort(np.argsort(first))
    values = np.concatenate(samples)[np.sort(first)]
    blocks = []
    for (block, kind, corners), key in zip(cuts, keys, strict=True):
        places = np.searchsorted(known, key).clip(max=len(known) - 1)
        count = len(corners)
        tags = {tag: (rows[:, None] * count + np.arange(count)).ravel() for tag, rows in block.tags.items()}
        data = {name: np.repeat(column, count) for name, column in block.data.items()}
        blocks.append(Block(kind, np.where(known[places] == key, numbers[places], -1), tags, data))
    gdim = raw.points.shape[1]
    return RawMesh(values[:, :gdim].copy(), blocks, raw.names, dict(zip(raw.data, values.T[gdim:], strict=True)))
