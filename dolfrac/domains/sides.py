"""The matrices of a box, one side at a time. They are tridiagonal Toeplitz, so sines diagonalise them."""

import math
from dataclasses import dataclass

import numpy as np

from dolfrac.domains.box import Box
from dolfrac.parallel import Array


@dataclass(frozen=True)
class Sides:
    """Q1 elements, or with `lumped` central differences. Matrices are divided by the size of a cell."""

    box: Box
    lumped: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of interior nodes along each side."""
        return tuple(count - 1 for count in self.box.cells)

    @property
    def steps(self) -> Array:
        return np.ptp(self.box.bounds, axis=1) / self.box.cells

    @property
    def cell_volume(self) -> float:
        return math.prod(self.steps.tolist())

    def stencils(self, axis: int) -> tuple[tuple[float, float], tuple[float, float]]:
        """The diagonal and off-diagonal entries of the stiffness matrix, and of the mass matrix."""
        h = float(self.steps[axis])
        return (2 / h**2, -1 / h**2), (1.0, 0.0) if self.lumped else (2 / 3, 1 / 6)

    def symbols(self, axis: int, waves: Array | None = None) -> tuple[Array, Array]:
        """The eigenvalues of the Laplacian and of the mass matrix, for those numbers of half waves, or all."""
        cells = self.box.cells[axis]
        squares = np.sin(np.pi / 2 * (np.arange(1, cells) if waves is None else waves) / cells) ** 2
        mass = 1 - (0 if self.lumped else 2 / 3) * squares
        return 4 * squares / mass / self.steps[axis] ** 2, mass

    def corners(self, continuous: bool = False) -> tuple[Array, Array]:
        """Those two eigenvalues of the box, where each side has its longest or its shortest wave.

        Any a K + b M takes its extremes among them. `continuous` takes the limits of these waves.
        """
        ends = [np.array([0, n] if continuous else [1, n - 1]) for n in self.box.cells]
        eigenvalues, masses = np.transpose([self.symbols(axis, end) for axis, end in enumerate(ends)], (1, 2, 0))
        gains, losses = eigenvalues[1] - eigenvalues[0], masses[1] / masses[0]
        order = np.argsort(gains / (1e-300 - np.log(losses)).clip(1e-30))
        counts = np.arange(self.box.dim + 1)[:, None]
        ranks = np.argsort(order)
        short = np.vstack([ranks < counts, ranks >= counts, np.eye(self.box.dim, dtype=bool)])
        return eigenvalues[0].sum() + short @ gains, masses[0].prod() * np.where(short, losses, 1).prod(axis=1)

    def spectrum(self) -> tuple[float, float]:
        """The extreme eigenvalues of the discrete Laplacian."""
        eigenvalues = self.corners()[0]
        return float(eigenvalues.min()), float(eigenvalues.max())

    def norms(self, shifts: Array) -> Array:
        """The norm of shift K + M for each shift, or rather its limit on a long side."""
        eigenvalues, masses = self.corners(continuous=True)
        return ((1 + np.outer(shifts, eigenvalues)) * masses).max(axis=1)
