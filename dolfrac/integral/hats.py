"""The hat functions of a mesh, described by what the nonlocal form needs of them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfrac.core.parallel import Array


def normalisation(dim: int, s: float) -> float:
    """The constant C of the integral operator, C p.v. integral of (u(x) - u(y)) / |x - y|^(d + 2s)."""
    return 4**s * s * math.gamma(s + dim / 2) / (math.pi ** (dim / 2) * math.gamma(1 - s))


@dataclass(frozen=True, eq=False)
class Hats:
    """One hat for each of `nodes`, on intervals or triangles. Points always have two coordinates."""

    points: Array
    cells: Array
    nodes: Array

    @property
    def dim(self) -> int:
        return self.cells.shape[1] - 1

    @cached_property
    def _numbers(self) -> Array:
        numbers = np.full(len(self.points), -1)
        numbers[self.nodes] = np.arange(len(self.nodes))
        return numbers

    @cached_property
    def pieces(self) -> tuple[Array, Array, Array]:
        """Each hat's cells: the hat's number, the cell's vertices with the hat's own first, and its volume."""
        turned = np.concatenate([np.roll(self.cells, -k, axis=1) for k in range(self.dim + 1)])
        turned = turned[self._numbers[turned[:, 0]] >= 0]
        corners = self.points[turned]
        edges = corners[:, 1:, : self.dim] - corners[:, :1, : self.dim]
        return self._numbers[turned[:, 0]], corners, np.abs(np.linalg.det(edges)) / self.dim

    @cached_property
    def masses(self) -> Array:
        """The integrals of the hats."""
        owner, _, volumes = self.pieces
        return np.bincount(owner, volumes) / (self.dim + 1)

    @cached_property
    def centres(self) -> Array:
        """Their centres of mass, of shape (2, n)."""
        owner, corners, volumes = self.pieces
        offsets = (corners - corners[:, :1]).sum(axis=1) * volumes[:, None] / ((self.dim + 1) * (self.dim + 2))
        return np.array([self.points[self.nodes, k] + np.bincount(owner, offsets[:, k]) / self.masses for k in (0, 1)])

    @cached_property
    def radii(self) -> Array:
        """How far they reach from their centres."""
        owner, corners, _ = self.pieces
        radii = np.zeros(len(self.nodes))
        np.maximum.at(radii, owner, np.linalg.norm(corners - self.centres.T[owner, None], axis=2).max(axis=1))
        return radii

    @cached_property
    def jumps(self) -> tuple[Array, sp.csr_array]:
        """The edges, as (x0, y0, x1, y1), and the jump of each hat's normal derivative across each.

        The Laplacian of a hat is these jumps on the edges, those of the boundary included.
        """
        ends = np.sort(self.cells[:, [[1, 2], [2, 0], [0, 1]]], axis=2)
        keys, edge = np.unique(ends[..., 0] * len(self.points) + ends[..., 1], return_inverse=True)
        sides = self.points[self.cells[:, [2, 0, 1]]] - self.points[self.cells[:, [1, 2, 0]]]
        doubled = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0])
        values = sides @ sides.transpose(0, 2, 1) / (doubled[:, None] * np.linalg.norm(sides, axis=2))[:, None]
        rows, columns = np.broadcast_arrays(self._numbers[self.cells][:, :, None], edge.reshape(-1, 1, 3))
        free = rows >= 0
        jumps = sp.csr_array((values[free], (rows[free], columns[free])), (len(self.nodes), len(keys)))
        return np.hstack([self.points[end] for end in np.divmod(keys, len(self.points))]), jumps
