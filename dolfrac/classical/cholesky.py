"""Sparse L D L' factorisations of shift K + M for sixteen shifts side by side, which share their pattern.

PETSc analyses the pattern again for each shift, which takes twice as long as the arithmetic, and solves by MUMPS
or SuperLU are hardly quicker than multigrid. The method is the up-looking one of Davis, Direct Methods for Sparse
Linear Systems, chapter 4.
"""

import numpy as np
import scipy.sparse as sp

from dolfrac.core.compiled import WIDTH, kernel, load, store
from dolfrac.core.parallel import Array


class Pattern:
    """Where the factors of a pair of matrices have entries, if unknowns are eliminated in the given order.

    Attributes:
        entries: The number of entries of one factor below its diagonal.
    """

    def __init__(self, stiffness: sp.csr_array, mass: sp.csr_array, order: Array) -> None:
        self._order = order.astype(np.int64)
        lower = sp.tril((stiffness + 1j * mass)[order][:, order], format="csr")
        self._lower = lower.indptr.astype(np.int64), lower.indices.astype(np.uint32), lower.data
        self._parents, counts = _elimination_tree(*self._lower[:2])
        self._starts = np.r_[0, counts.cumsum()]
        self.entries = int(self._starts[-1])
        self._rows = np.empty(0, np.uint32)

    def factorised(self, shifts: Array) -> Array | None:
        """The factors of up to `WIDTH` shifts: the entries of L, then those of D^-1. None if rounding ruins them."""
        if not len(self._rows):
            self._rows = np.empty(self.entries, np.uint32)
        factors = np.empty((self.entries + len(self._order), WIDTH))
        _factorise(*self._lower, np.resize(shifts, WIDTH), self._parents, self._starts, self._rows, factors)
        inverse_pivots = factors[self.entries :]
        return factors if ((inverse_pivots > 0) & np.isfinite(inverse_pivots)).all() else None

    def solve(self, factors: Array, right_side: Array) -> Array:
        """The solutions for the shifts of these factors, as `WIDTH` columns."""
        return _substituted(self._starts, self._rows, factors, self._order, right_side)


@kernel
def _elimination_tree(row_starts: Array, columns: Array) -> tuple[Array, Array]:
    """The parent of each unknown, and the number of entries in its column of L."""
    size = len(row_starts) - 1
    parents, counts, seen = np.full(size, -1), np.zeros(size, np.int64), np.arange(size)
    for row in range(size):
        for entry in range(row_starts[row], row_starts[row + 1]):
            column = np.int64(columns[entry])
            while seen[column] != row:
                if parents[column] < 0:
                    parents[column] = row
                counts[column] += 1
                seen[column], column = row, parents[column]
    return parents, counts


@kernel
def _factorise(
    row_starts: Array,
    columns: Array,
    pairs: Array,
    shifts: Array,
    parents: Array,
    starts: Array,
    rows: Array,
    factors: Array,
) -> None:
    """Fill `rows` and `factors`. `pairs` holds the entries of K + i M."""
    size, diagonal = len(parents), starts[-1]
    work, ends, seen, stack = np.zeros((size, WIDTH)), starts[:-1].copy(), np.arange(size), np.empty(size, np.int64)
    zero = load(work, 0)
    for row in range(size):
        top = size  # the stack ends in the columns of this row of L, each before those that it changes
        for entry in range(row_starts[row], row_starts[row + 1]):
            column, length = np.int64(columns[entry]), 0
            store(work, column, load(shifts, 0) * pairs[entry].real + pairs[entry].imag)
            while seen[column] != row:
                stack[length], length = column, length + 1
                seen[column], column = row, parents[column]
            for step in range(length):
                top -= 1
                stack[top] = stack[length - 1 - step]
        pivot = load(work, row)
        for place in range(top, size):
            column = stack[place]
            known, end = load(work, column), ends[column]
            for entry in range(starts[column], end):
                below = np.int64(rows[entry])
                store(work, below, load(work, below) - load(factors, entry) * known)
            store(work, column, zero)
            store(factors, end, known * load(factors, diagonal + column))
            pivot = pivot - known * load(factors, end)
            rows[end], ends[column] = row, end + 1
        store(work, row, zero)
        store(factors, diagonal + row, pivot)
        for lane in range(WIDTH):
            factors[diagonal + row, lane] = 1 / factors[diagonal + row, lane]


@kernel
def _substituted(starts: Array, rows: Array, factors: Array, order: Array, right_side: Array) -> Array:
    size = len(order)
    work, solutions = np.zeros((size, WIDTH)), np.empty((size, WIDTH))
    for column in range(size):
        known = load(work, column) + right_side[order[column]]
        for entry in range(starts[column], starts[column + 1]):
            below = np.int64(rows[entry])
            store(work, below, load(work, below) - load(factors, entry) * known)
        store(work, column, known * load(factors, starts[-1] + column))
    for column in range(size - 1, -1, -1):
        value = load(work, column)
        for entry in range(starts[column + 1] - 1, starts[column] - 1, -1):
            value = value - load(factors, entry) * load(work, np.int64(rows[entry]))
        store(work, column, value)
        store(solutions, order[column], value)
    return solutions
