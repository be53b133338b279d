"""Piecewise polynomials in y, in a basis in which their weighted stiffness matrix is the identity."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from dolfrac.extension.weight import gram_matrices, legendre_values
from dolfrac.parallel import Array


@dataclass(frozen=True, eq=False)
class Basis:
    """Each function is constant below one cell, falls or bulges across it, and is 0 above.

    The nodal basis loses all accuracy on strongly graded meshes; this one does not. Cells are given by
    the logarithms of their tops, because for small s the tops themselves underflow.

    With `singular`, the first cell has the one shape y^(2s), which is how solutions behave there. That
    cell can then be about as thick as the finest scale of the domain's mesh, for any s.
    """

    s: float
    log_tops: Array
    degree: int = 1
    singular: bool = False

    @cached_property
    def nodes(self) -> Array:
        return np.r_[0.0, np.exp(self.log_tops)]

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array]:
        """For each cell: a factor of its Gram matrix, its own functions' coefficients, and their values below."""
        s, p = self.s, self.degree
        ratios = np.r_[0.0, np.exp(-np.diff(self.log_tops))]
        grams = gram_matrices(ratios, 1 - 2 * s, p)
        factors = np.linalg.cholesky(grams, upper=True)
        falling = -legendre.legint(np.eye(p), lbnd=1, scl=0.5)
        own = (1 - ratios)[:, None, None] * falling @ np.linalg.inv(factors[:, :p, :p])
        below = legendre_values(np.zeros(1), p)[0] @ own
        if self.singular:  # the local shapes are 1 and 1 - t^(2s)
            cross = s / (2 - 2 * s)
            factors[0], own[0], below[0] = 0, 0, 0
            gram = np.array([[1 / (2 - 2 * s), cross], [cross, s * s / (1 - s * s)]])
            factors[0, :2, :2] = np.linalg.cholesky(gram, upper=True)
            own[0, 1, 0] = below[0, 0] = (2 * s) ** -0.5
        rise = np.exp(s * self.log_tops)
        factors *= np.exp((1 - s) * self.log_tops)[:, None, None]
        return factors, own * rise[:, None, None], below * rise[:, None]

    def _expand(self, cells: Array, shapes: Array) -> Array:
        """From rows that combine the local shapes of `cells` to the same combinations of the basis."""
        _, own, below = self._cells
        above = np.arange(len(own)) > cells[:, None]
        result = shapes[:, :1, None] * above[:, :, None] * below
        result[np.arange(len(cells)), cells] = np.einsum("ri,rij->rj", shapes, own[cells])
        result = result.reshape(len(cells), below.size)
        return np.delete(result, slice(1, self.degree), axis=1) if self.singular else result

    def mass_factor(self) -> Array:
        """B, such that B'B is the weighted mass matrix."""
        factors = self._cells[0]
        cells = np.repeat(np.arange(len(factors)), self.degree + 1)
        return self._expand(cells, factors.reshape(len(cells), -1))

    def __call__(self, y: Array) -> Array:
        """The values of the basis, a row for each y. They are 0 above the top."""
        nodes = self.nodes
        y = np.minimum(y, nodes[-1])
        cells = np.clip(np.searchsorted(nodes, y) - 1, 0, len(nodes) - 2)
        t = (y - nodes[cells]) / np.maximum(np.diff(nodes)[cells], np.finfo(float).smallest_subnormal)
        shapes = legendre_values(t, self.degree)
        if self.singular:
            shapes[cells == 0, 1] = 1 - t[cells == 0] ** (2 * self.s)
        return self._expand(cells, shapes)
