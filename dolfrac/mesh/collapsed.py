"""Cells that repeat a vertex to stand for a simpler kind, such as a prism written as a hexahedron."""

import itertools
from collections.abc import Iterator

import basix
import numpy as np

from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference
from dolfrac.mesh.cells import Block

_KINDS = {(2, 3): "triangle", (3, 4): "tetrahedron", (3, 5): "pyramid", (3, 6): "prism"}  # by dimension and vertices


def restored(blocks: list[Block]) -> list[Block]:
    """Give each collapsed cell of order 1 or 2 the kind that it stands for. Other cells stay as they are."""
    result = []
    for block in blocks:
        if block.dim < 2 or block.kind in reference.SIMPLICES or block.degree > 2 or not repeats(block):
            result.append(block)
        else:
            result += [_simpler(block.subset(chosen), same) for same, chosen in alike(first_equal(block.vertices))]
    return result


def repeats(block: Block) -> bool:
    """Whether any cell has a vertex twice."""
    return not np.diff(np.sort(block.vertices, axis=1), axis=1).all()


def first_equal(vertices: Array) -> Array:
    """For each vertex of each cell, the position of its first mention in the cell."""
    return (vertices[:, :, None] == vertices[:, None]).argmax(axis=2)


def along_edges(kind: str, same: Array) -> bool:
    """Whether a cell with this row of `first_equal` only has whole edges shrunk, and no more than two."""
    lost = len(same) - len(set(same))
    return lost <= 2 and lost == sum(same[a] == same[b] for a, b in _edges(kind))


def alike(patterns: Array) -> Iterator[tuple[list[int], Array]]:
    """Each distinct row of up to 21 numbers below 8, and where it occurs."""
    codes = patterns @ 8 ** np.arange(patterns.shape[1], dtype=np.int64)
    for first in np.unique(codes, return_index=True)[1]:
        yield patterns[first].tolist(), codes == codes[first]


def _edges(kind: str) -> list[list[int]]:
    return basix.topology(basix.CellType[kind])[1]


def _simpler(block: Block, same: list[int]) -> Block:
    """Find the order of the distinct vertices in which the edges that are left are those of the simpler kind."""
    distinct = sorted(set(same))
    kind = _KINDS.get((block.dim, len(distinct)))
    if kind is None or kind == block.kind:
        return block
    ends = (frozenset(same[vertex] for vertex in edge) for edge in _edges(block.kind))
    middles = {pair: len(same) + k for k, pair in enumerate(ends) if len(pair) == 2}
    edges = _edges(kind)
    for order in itertools.permutations(distinct):
        pairs = [frozenset(order[vertex] for vertex in edge) for edge in edges]
        if set(pairs) == set(middles):
            columns = [*order, *(middles[pair] for pair in pairs if block.degree == 2)]
            return Block(kind, block.nodes[:, columns], block.tags, block.data)
    return block
