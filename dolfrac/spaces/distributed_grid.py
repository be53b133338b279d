"""Transforms along the axes of a distributed grid."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import scipy.fft

from dolfrac.core import parallel
from dolfrac.core.parallel import Array, Comm
from dolfrac.spaces.tensor_grid import TensorGrid

type Transform = Callable[[Array, int], Array]


class DistributedGrid:
    """The interior nodes of a box, of which this rank holds those with the flat `indices`. Collective.

    All axes but the first are transformed in slabs, and the first after one exchange, in columns. So no
    rank holds more than its share, unless there is just one axis.
    """

    def __init__(self, comm: Comm, tensor_grid: TensorGrid, indices: Array) -> None:
        self.comm, self.tensor_grid, self.indices = comm, tensor_grid, indices
        self.shape = shape = tensor_grid.shape
        self._rows = np.array([shape[0] * rank // comm.size for rank in range(comm.size + 1)])
        bounds = self._rows * math.prod(shape[1:])
        self._order = np.argsort(indices, kind="stable")
        self._sent = np.diff(np.searchsorted(indices[self._order], bounds))
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self._places = self._exchange(indices[self._order], self._sent, self._received) - bounds[comm.rank]

    def _exchange(self, values: Array, sent: Array, received: Array) -> Array:
        if self.comm.size == 1:
            return values
        result = np.empty(received.sum(), values.dtype)
        self.comm.Alltoallv([np.ascontiguousarray(values), sent], [result, received])
        return result

    def filter(self, values: Array, forward: Transform, multiplier: Array, backward: Transform) -> Array:
        """Transform along every axis, multiply, and transform back. Transforms may change lengths.

        `multiplier` has the first axis whole, and this rank's share of all the others, flattened.
        """
        comm, axes = self.comm, range(1, len(self.shape))
        slab = np.empty((self._rows[comm.rank + 1] - self._rows[comm.rank], *self.shape[1:]))
        slab.ravel()[self._places] = self._exchange(values[self._order], self._sent, self._received)
        slab = reduce(forward, reversed(axes), slab)
        shape, width = slab.shape, math.prod(slab.shape[1:])
        if comm.size == 1:
            slab = backward(forward(slab.reshape(len(slab), width), 0) * multiplier, 0)
        else:
            edges = np.array([width * rank // comm.size for rank in range(comm.size + 1)])
            widths = np.diff(edges)
            sent, received = len(slab) * widths, np.diff(self._rows) * widths[comm.rank]
            pieces = np.split(slab.reshape(len(slab), width), edges[1:-1], axis=1)
            columns = self._exchange(np.concatenate([piece.ravel() for piece in pieces]), sent, received)
            columns = backward(forward(columns.reshape(self.shape[0], widths[comm.rank]), 0) * multiplier, 0)
            pieces = np.split(self._exchange(columns.ravel(), received, sent), np.cumsum(sent)[:-1])
            slab = np.hstack([piece.reshape(len(slab), count) for piece, count in zip(pieces, widths, strict=True)])
        slab = reduce(backward, axes, slab.reshape(shape))
        result = np.empty(len(values))
        result[self._order] = self._exchange(slab.ravel()[self._places], self._received, self._sent)
        return result

    def outer(self, operation: np.ufunc, tensor_grid: Sequence[Array]) -> Array:
        """The outer sum or product of one vector for each axis, laid out as a multiplier."""
        rest = reduce(operation.outer, tensor_grid[1:], np.array(float(operation.identity))).ravel()
        return operation.outer(tensor_grid[0], rest[parallel.own_slice(self.comm, len(rest))])

    def sine_filter(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """The map from a load b to function(M^-1 K) M^-1 b."""
        eigenvalues, masses = zip(*map(self.tensor_grid.symbols, range(len(self.shape))), strict=True)
        multiplier = function(self.outer(np.add, eigenvalues)) / (
            self.tensor_grid.cell_volume * self.outer(np.multiply, masses)
        )
        return lambda load: self.filter(load, sine_transform, multiplier, sine_transform)


def sine_transform(array: Array, axis: int) -> Array:
    """To the coefficients of the discrete sines, and back: it is its own inverse."""
    return scipy.fft.dst(array, 1, axis=axis, norm="ortho")
