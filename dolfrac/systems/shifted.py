"""A family of shifted problems as one system."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfrac.core import linalg, parallel, spectrum
from dolfrac.core.parallel import Array
from dolfrac.spaces.space import Space
from dolfrac.systems.kronecker import Kronecker
from dolfrac.systems.system import LinearSystem, ShiftFamily


class ShiftedSystem(LinearSystem):
    """The family (shifts[j] K + M) w_j = amplitudes[j] load, with u = sum of amplitudes[j] w_j.

    As one system it is block diagonal, in the unknowns x_j = D_j^(1/2) w_j. D_j is the block's diagonal
    times a bound of what remains, so every block has norm about 1, however the meshes are graded.
    """

    def __init__(self, space: Space, shifts: Array, amplitudes: Array) -> None:
        super().__init__(space.comm, space.order)
        self.space, self.shifts, self.amplitudes = space, shifts, amplitudes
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

    @property
    def family(self) -> ShiftFamily:
        return ShiftFamily(self.space, self.shifts, self.amplitudes, lambda members: (members / self.scaling).ravel())

    def rhs(self, load: Array) -> Array:
        return (self.readout() * load[:, None]).ravel()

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
        return linalg.from_rows(
            self.comm, sp.csr_array((values, (rows, columns)), (len(self.order) * self.width, self.size))
        )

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
