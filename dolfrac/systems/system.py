"""What a method hands to a solver, and what the solver hands back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfrac.core import linalg, parallel, spectrum
from dolfrac.core.parallel import Array, Comm
from dolfrac.spaces.space import Space, Values
from dolfrac.systems.kronecker import Kronecker

_STRIP = 2**18  # entries


class LinearSystem:
    """A symmetric positive definite system A x = b, distributed by rows.

    Each of the `len(order)` points that a rank owns carries `width` consecutive unknowns, and
    `trace` combines them into the value of u there.
    """

    width = 1
    kronecker: Kronecker | None = None

    def __init__(self, comm: Comm, order: Array) -> None:
        self.comm = comm
        self.order = order  # sorting by it puts the points in an order that no partition changes

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """A, assembled on first use. Collective."""
        raise NotImplementedError

    @cached_property
    def rhs(self) -> Array:
        """This rank's part of b. Collective."""
        raise NotImplementedError

    @cached_property
    def size(self) -> int:
        """The number of unknowns. Collective."""
        return self.comm.allreduce(len(self.order)) * self.width

    @property
    def whole_size(self) -> int:
        """The size of the system that this one is the relevant part of."""
        return self.size

    def readout(self) -> Array:
        """The weights of a point's unknowns in u, a row for each of this rank's points. Collective."""
        return np.broadcast_to(np.eye(1, self.width), (len(self.order), self.width))

    def trace(self, x: Array) -> Array:
        """This rank's values of u, from its part of a solution. Collective."""
        return (x.reshape(-1, self.width) * self.readout()).sum(axis=1)

    def blocks(self) -> Iterator[tuple[PETSc.Mat, slice]]:
        """The independent diagonal blocks of A, each with its place in this rank's unknowns. Collective."""
        yield self.matrix, slice(None)

    def bounds(self) -> tuple[float, float]:
        """The smallest and the largest eigenvalue of A. Collective."""
        if self.kronecker:
            return self.kronecker.bounds()
        return spectrum.lowest(self.matrix, inverse=self.preconditioner()), spectrum.highest(self.matrix)

    def preconditioner(self) -> linalg.Map | None:
        """Something like A^-1, from a system whose matrix cannot be factorised. Collective."""
        return None

    def condensed(self) -> "tuple[LinearSystem, linalg.Map] | None":
        """A system for u alone and the way from u to x, if the rest is easily eliminated. Collective."""
        return None

    def nonzeros(self) -> int:
        """The number of entries of A, whether or not they are ever stored. Collective."""
        if structure := self.kronecker:
            return structure.nonzeros()
        return linalg.nonzeros(self.matrix)

    def permutation(self) -> Array:
        """For each unknown of `to_scipy`, its row in `matrix`. Collective."""
        points = np.argsort(linalg.gather_vector(self.comm, self.order), kind="stable")
        return (points[:, None] * self.width + np.arange(self.width)).ravel()

    def strips(self) -> Iterator[sp.csr_array]:
        """A in the order of `to_scipy`, a few rows at a time, on every rank. Collective."""
        order, read = self.permutation(), linalg.row_reader(self.matrix)
        places, (low, high) = np.argsort(order), self.matrix.getOwnershipRange()
        height = max(1, _STRIP * self.size // max(linalg.nonzeros(self.matrix), 1))
        for first in range(0, self.size, height):
            rows = order[first : first + height]
            mine = np.flatnonzero((low <= rows) & (rows < high))
            part = read(rows[mine] - low)
            positions, parts = zip(*self.comm.allgather((mine, part)), strict=True)
            strip = sp.vstack(parts, format="csr")[np.argsort(np.concatenate(positions))]
            strip = sp.csr_array((strip.data, places[strip.indices], strip.indptr), strip.shape)
            strip.eliminate_zeros()
            yield strip.sorted_indices()

    def whole_rhs(self) -> Array:
        """All of b, in the order of `to_scipy`, on every rank. Collective."""
        return linalg.gather_vector(self.comm, self.rhs)[self.permutation()]

    def to_scipy(self) -> tuple[sp.csr_array, Array]:
        """The whole of A and b on every rank, in an order that no partition changes. Collective."""
        entries = linalg.nonzeros(self.matrix)
        index = linalg.index_type(max(entries, self.size))
        what = f"A copy of {entries:,} matrix entries on every rank"
        linalg.require_room(self.comm, (8 + index.itemsize) * entries, what, "Use a coarser mesh, or save to a file.")
        values, columns, starts = np.empty(entries), np.empty(entries, index), np.zeros(self.size + 1, index)
        row = 0
        for strip in self.strips():
            place = slice(starts[row], starts[row] + strip.nnz)
            values[place], columns[place] = strip.data, strip.indices
            starts[row : row + len(strip.indptr)] = strip.indptr.astype(index) + starts[row]
            row += strip.shape[0]
        matrix = sp.csr_array((values[: starts[-1]], columns[: starts[-1]], starts), (self.size, self.size))
        return matrix, self.whole_rhs()


class MatrixSystem(LinearSystem):
    """A system that is just its matrix. The first of each point's unknowns is u."""

    def __init__(
        self,
        comm: Comm,
        matrix: PETSc.Mat,
        rhs: Array,
        order: Array,
        width: int = 1,
        inverse: Callable[[], linalg.Map] | None = None,
    ) -> None:
        super().__init__(comm, order)
        self.matrix, self.rhs, self.width, self._inverse = matrix, rhs, width, inverse

    def preconditioner(self) -> linalg.Map | None:
        return self._inverse() if self._inverse else None


class ShiftedSystem(LinearSystem):
    """The family (shifts[j] K + M) w_j = amplitudes[j] load, with u = sum of amplitudes[j] w_j.

    As one system it is block diagonal, in the unknowns x_j = D_j^(1/2) w_j. D_j is the block's diagonal
    times a bound of what remains, so every block has norm about 1, however the meshes are graded.
    """

    def __init__(self, space: Space, load: Array, shifts: Array, amplitudes: Array) -> None:
        super().__init__(space.comm, space.order)
        self.space, self.load, self.shifts, self.amplitudes = space, load, shifts, amplitudes
        self.width = len(shifts)
        self.kronecker = (
            Kronecker.of_modes(tensor_grid, shifts, amplitudes, tensor_grid.cell_volume**0.5)
            if (tensor_grid := space.tensor_grid)
            else None
        )

    @cached_property
    def scaling(self) -> Array:
        """D_j^(-1/2), a column for each block. Collective."""
        if tensor_grid := self.space.tensor_grid:
            return np.broadcast_to(
                (tensor_grid.cell_volume * tensor_grid.norms(self.shifts)) ** -0.5, (len(self.order), self.width)
            )
        pair = self.space.stiffness, self.space.mass
        (k, m), (k_sums, m_sums) = map(linalg.diagonal, pair), map(linalg.absolute_row_sums, pair)
        norms = [parallel.max_over_ranks(self.comm, (mu * k_sums + m_sums) / (mu * k + m)) for mu in self.shifts]
        return ((np.outer(k, self.shifts) + m[:, None]) * norms) ** -0.5

    @cached_property
    def rhs(self) -> Array:
        return (self.readout() * self.load[:, None]).ravel()

    def members(self, x: Array) -> Array:
        """The w_j as columns, from a solution."""
        return x.reshape(-1, self.width) * self.scaling

    def readout(self) -> Array:
        return self.scaling * self.amplitudes

    def nonzeros(self) -> int:
        return super().nonzeros() if self.kronecker else linalg.nonzeros(self.space.mass) * self.width

    def _block(self, j: int) -> PETSc.Mat:
        block = self.space.combined(self.shifts[j], 1)
        scale = linalg.vector(block, self.scaling[:, j])
        block.diagonalScale(scale, scale)
        return block

    def blocks(self) -> Iterator[tuple[PETSc.Mat, slice]]:
        for j in range(self.width):
            yield self._block(j), slice(j, None, self.width)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        entries = self.nonzeros()
        linalg.require_room(self.comm, 70 * entries / self.comm.size, f"Assembling a matrix of {entries:,} entries")
        parts = [linalg.to_rows(block).tocoo() for block, _ in self.blocks()]
        rows = np.concatenate([part.row * self.width + j for j, part in enumerate(parts)])
        columns = np.concatenate([part.col * self.width + j for j, part in enumerate(parts)])
        values = np.concatenate([part.data for part in parts])
        return linalg.from_rows(self.comm, sp.csr_array((values, (rows, columns)), (len(self.rhs), self.size)))

    def bounds(self) -> tuple[float, float]:
        if self.kronecker:
            return self.kronecker.bounds()
        # A Rayleigh quotient of any block lies between those of the two outer ones, up to their norms.
        outer = [self._block(int(j)) for j in (np.argmax(self.shifts), np.argmin(self.shifts))]
        return min(spectrum.lowest(block, definite=True) for block in outer), max(
            spectrum.highest(block) for block, _ in self.blocks()
        )


def response(shifts: Array, amplitudes: Array, eigenvalues: Array) -> Array:
    """What a shifted family multiplies eigenfunctions of the domain by."""
    total = np.zeros(np.shape(eigenvalues))
    for shift, amplitude in zip(shifts, amplitudes, strict=True):
        total += amplitude**2 / (1 + shift * eigenvalues)
    return total


@dataclass(frozen=True)
class Result:
    """A solver's answer. `coefficients` gives this rank's part of x; it is collective, and may be costly."""

    trace: Values
    coefficients: Callable[[], Values]
    report: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    emulation: Any = None


class Solver(Protocol):
    """Solves any `LinearSystem`, spending at most half of `tol`: the other half is the method's."""

    _name: ClassVar[str]

    def _solve(self, system: LinearSystem, tol: float) -> Result: ...
