"""Cutting simplices along chosen edges, one edge after the other. Neighbours cut in the same order, and so conform."""

from functools import cache

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference
from dolfrac.mesh import exchange, subdivision
from dolfrac.mesh.attachments import node_labels
from dolfrac.mesh.cells import fingerprints
from dolfrac.mesh.children import Children, entities, own_vertices


class Edges:
    """The edges of a rank's own simplices. Collective.

    Attributes:
        ends: The local geometry nodes of each edge, the one with the lower label first.
    """

    def __init__(self, mesh: Mesh) -> None:
        topology, vertices, labels = mesh.topology, own_vertices(mesh), node_labels(mesh)
        self._comm, self._kind = mesh.comm, topology.cell_name()
        local = entities(self._kind, 1)
        topology.create_entities(1)
        topology.create_connectivity(topology.dim, 1)
        self._index_map = topology.index_map(1)
        numbers = topology.connectivity(topology.dim, 1).array.reshape(-1, len(local))[: len(vertices)].ravel()
        places, of_cells = exchange.distinct(numbers)
        self._numbers, self._of_cells = numbers[places], of_cells.reshape(-1, len(local))
        ends = vertices[:, local].reshape(-1, 2)[places]
        self.ends = ends = np.where((labels[ends[:, 0]] < labels[ends[:, 1]])[:, None], ends, ends[:, ::-1])
        # Longest first. Lengths are rounded to seven digits, so that labels settle ties, and rounding errors do not.
        squares = ((mesh.geometry.x[ends[:, 0]] - mesh.geometry.x[ends[:, 1]]) ** 2).sum(axis=1)
        order = np.lexsort([fingerprints(labels[ends]).sum(axis=1), -((squares.view(np.int64) + 2**27) >> 28)])
        self._turns = np.empty(len(order), dtype=np.int64)
        self._turns[order] = np.arange(len(order))

    def closure(self, cells: Array) -> Array:
        """Which edges to halve: those of `cells`, and the longest of each triangle with a halved one. Collective.

        This is the rule of Plaza and Carey, which keeps cells shapely.
        """
        chosen = np.zeros(len(self.ends), dtype=bool)
        chosen[self._of_cells[cells]] = True
        if self._kind == "interval":
            return chosen
        edges = entities(self._kind, 1)
        sides = [np.flatnonzero(np.isin(edges, face).all(axis=1)) for face in entities(self._kind, 2)]
        faces = self._of_cells[:, sides].reshape(-1, 3)
        longest = faces[np.arange(len(faces)), self._turns[faces].argmin(axis=1)]
        first, second, third = np.ascontiguousarray(faces.T)
        while True:
            chosen = self.sums(chosen) > 0
            before = np.count_nonzero(chosen)
            while (needed := (chosen[first] | chosen[second] | chosen[third]) & ~chosen[longest]).any():
                chosen[longest[needed]] = True
            if not self._comm.allreduce(int(np.count_nonzero(chosen) - before)):
                return chosen

    def sums(self, values: Array) -> Array:
        """For each edge, the sum of its values on all the ranks that have it. Collective."""
        shared = la.vector(self._index_map, dtype=np.float64)
        shared.array[self._numbers] = values
        shared.scatter_reverse(la.InsertMode.add)
        shared.scatter_forward()
        return shared.array[self._numbers]

    def children(self, chosen: Array, fractions: Array | None = None) -> Children:
        """Cut the `chosen` edges at their `fractions`. Without those they are halved, and a triangle
        that has all three halved gets four children of its own shape."""
        cut, count = chosen[self._of_cells], self._of_cells.shape[1]
        order = np.argsort(np.where(cut, self._turns[self._of_cells], len(self._turns)), axis=1)
        order[np.arange(count) >= cut.sum(axis=1, keepdims=True)] = count
        places, pattern = exchange.distinct(order @ (count + 1) ** np.arange(count))
        ways = [_bisected(self._kind, tuple(row[row < count].tolist()), fractions is None) for row in order[places]]
        table = np.zeros((len(ways), 8, len(entities(self._kind, 0))), dtype=np.int8)
        for row, way in zip(table, ways, strict=True):
            row[: len(way)] = way
        parents, child = np.nonzero(np.arange(8) < np.array([len(way) for way in ways])[pattern, None])
        along = None if fractions is None else np.where(chosen, fractions, 0.5)[self._of_cells]
        return Children(self._kind, parents, table[pattern[parents], child], reference.nodes(self._kind, 2), along)


@cache
def _bisected(kind: str, edges: tuple[int, ...], halved: bool) -> list[list[int]]:
    """The children of a simplex whose `edges` are cut in that order."""
    if halved and kind == "triangle" and len(edges) == 3:
        return subdivision.CHILDREN[kind]
    corners = len(entities(kind, 0))
    children = [list(range(corners))]
    for edge in edges:
        ends = entities(kind, 1)[edge].tolist()
        whole = [child for child in children if set(ends) <= set(child)]
        children = [child for child in children if child not in whole]
        children += [[corners + edge if v == end else v for v in child] for child in whole for end in ends]
    return children
