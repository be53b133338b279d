"""The cells of a mesh or a grid as images of the unit cube, for looking at a function inside them.

Points t in the cube have the shape (cell, point, dim), or (1, point, dim) if all cells share them.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Protocol

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference


class Patches(Protocol):
    """This rank's `count` cells. `rule` has the points and weights with which the load is integrated."""

    count: int
    dim: int

    @property
    def rule(self) -> tuple[Array, Array]: ...

    def points(self, cells: Array, t: Array) -> Array:
        """The places, of the shape (coordinate, cell, point)."""

    def density(self, t: Array) -> Array:
        """The part of a cell's volume that a part of the cube stands for."""

    def influence(self, cells: Array, t: Array) -> Array:
        """The cell's size times the sum of the hats that are free, by which a load there counts."""

    def hull(self, cells: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The bounding boxes of the images of boxes in the cube."""


class MeshPatches:
    """Cells are taken straight, and a simplex is a collapsed cube. `free` marks the vertices of each cell."""

    def __init__(self, mesh: Mesh, free: Array, degree: int, scheme: str) -> None:
        self.count, self.dim = len(free), mesh.topology.dim
        self._simplex = mesh.topology.cell_name() in reference.SIMPLICES
        self._x, self._vertices, self._free = mesh.geometry.x, mesh.geometry.dofmaps[0][:, : free.shape[1]], free
        t, weights = basix.make_quadrature(mesh.basix_cell(), degree, basix.quadrature.string_to_type(scheme))
        self.rule = t / (1 - np.cumsum(t, axis=1) + t).clip(1e-12) if self._simplex else t, weights / weights.sum()

    def _hats(self, t: Array) -> Array:
        hats = [np.ones(t.shape[:-1])]
        for along in np.moveaxis(t, -1, 0):
            if self._simplex:
                hats = [hats[0] * (1 - along), *hats[1:], hats[0] * along]
            else:
                hats = [hat * factor for factor in (1 - along, along) for hat in hats]
        return np.stack(hats, axis=1)

    def _combined(self, values: Array, t: Array) -> Array:
        """From values at the vertices, (..., cell, vertex), to those at the points."""
        hats = self._hats(t)
        return values @ hats[0] if len(t) == 1 else (values[..., None, :] @ hats)[..., 0, :]

    def points(self, cells: Array, t: Array) -> Array:
        return self._combined(self._x.T[:, self._vertices[cells]], t)

    def density(self, t: Array) -> Array:
        if not self._simplex:
            return np.ones(t.shape[:-1])
        return math.factorial(self.dim) * ((1 - t) ** np.arange(self.dim)[::-1]).prod(axis=-1)

    def influence(self, cells: Array, t: Array) -> Array:
        ends = np.arange(1, self.dim + 1) if self._simplex else 2 ** np.arange(self.dim)
        edges = self._x[self._vertices[cells[:, None], ends]] - self._x[self._vertices[cells, :1]]
        sizes = np.sqrt(np.einsum("ceg,ceg->ce", edges, edges)).prod(axis=1)
        return sizes[:, None] * self._combined(self._free[cells].astype(float), t)

    def hull(self, cells: Array, low: Array, high: Array) -> tuple[Array, Array]:
        corners = [self.points(cells, np.where(ends, high, low)) for ends in np.ndindex((2,) * self.dim)]
        return reduce(np.minimum, corners), reduce(np.maximum, corners)


class GridPatches:
    """The cells `own` of a box, with a Gauss rule of `order` points a side, or with 0 the corners."""

    def __init__(self, bounds: Sequence[Sequence[float]], counts: Sequence[int], own: slice, order: int) -> None:
        self.count, self.dim = own.stop - own.start, len(counts)
        self._first, self._counts, self._order = own.start, np.array(counts), order
        self._low, self._steps = np.array(bounds)[:, 0], np.ptp(bounds, axis=1) / counts

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        t, weights = np.polynomial.legendre.leggauss(self._order) if self._order else (np.array([-1, 1]), np.ones(2))
        index = np.array(list(itertools.product(range(len(t)), repeat=self.dim)))
        return (t[index] + 1) / 2, (weights[index] / 2).prod(axis=1)

    def _places(self, cells: Array, t: Array) -> Array:
        return np.transpose(np.unravel_index(cells + self._first, self._counts))[:, None] + t

    def points(self, cells: Array, t: Array) -> Array:
        return np.moveaxis(self._low + self._steps * self._places(cells, t), -1, 0)

    def density(self, t: Array) -> Array:
        return np.ones(t.shape[:-1])

    def influence(self, cells: Array, t: Array) -> Array:
        places = self._places(cells, t)
        return np.minimum(np.minimum(places, self._counts - places), 1).prod(axis=-1)

    def hull(self, cells: Array, low: Array, high: Array) -> tuple[Array, Array]:
        return self.points(cells, low), self.points(cells, high)
