"""The system of an extension on a box with separable data. Nothing of the size of the grid is stored."""

import itertools
import math
from collections import defaultdict
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfrac.core import linalg, parallel
from dolfrac.core.parallel import Array
from dolfrac.spaces.separable_space import Products, SeparableSpace, SineSpace
from dolfrac.systems.kronecker import Kronecker
from dolfrac.systems.system import LinearSystem

MAX_SINES = 300


class SeparableSystem(LinearSystem):
    """Its solution is sum(amplitudes^2 / (1 + shifts Laplacian)) applied to f."""

    kronecker: Kronecker

    def __init__(
        self, space: SeparableSpace, load: Products, kronecker: Kronecker, shifts: Array, amplitudes: Array
    ) -> None:
        self.comm, self.space, self.load, self.kronecker = space.comm, space, load, kronecker
        self.shifts, self.amplitudes = shifts, amplitudes
        self.width = len(kronecker.source)
        self.size = space.size * self.width

    def in_sines(self) -> "SineSystem | None":
        """The blocks that b touches in the basis of sines, if those are few."""
        amplitudes: defaultdict[tuple[int, ...], float] = defaultdict(float)
        for term, weight in enumerate(self.load.weights[0]):
            factors = [sines[:, term] for sines in self.load.sines]
            present = [np.flatnonzero(np.abs(factor) > 1e-13 * np.abs(factor).max()).tolist() for factor in factors]
            if math.prod(map(len, present)) + len(amplitudes) > MAX_SINES:
                return None
            for waves in itertools.product(*present):
                amplitudes[waves] += weight * math.prod(factor[w] for factor, w in zip(factors, waves, strict=True))
        amplitudes[(0,) * self.space.dim] += 0.0  # even f = 0 has one
        space = SineSpace(self.space.tensor_grid, np.array(list(amplitudes)) + 1)
        return SineSystem(space, np.array(list(amplitudes.values())), self.kronecker)


class SineSystem(LinearSystem):
    """One small block for each sine. Its bounds and its qubits are still those of the whole system."""

    kronecker: Kronecker

    def __init__(self, space: SineSpace, load: Array, kronecker: Kronecker) -> None:
        own = parallel.own_slice(space.comm, len(load))
        super().__init__(space.comm, np.r_[own])
        self.space, self.kronecker, self.width = space, kronecker, len(kronecker.source)
        self.rhs = np.outer(load[own], kronecker.source).ravel()
        eigenvalues, masses = zip(
            *(space.tensor_grid.symbols(k, waves) for k, waves in enumerate(space.waves.T)), strict=True
        )
        self._symbols = list(zip(np.sum(eigenvalues, axis=0), np.prod(masses, axis=0), strict=True))
        self._own = own

    @property
    def whole_size(self) -> int:
        return self.space.size * self.width

    def readout(self) -> Array:
        return np.broadcast_to(self.kronecker.readout, (len(self.order), self.width))

    @cached_property
    def matrix(self) -> PETSc.Mat:
        whole = sp.block_diag([sp.csr_array(self.kronecker.block(*symbols)) for symbols in self._symbols], format="csr")
        return linalg.from_rows(self.comm, whole[self._own.start * self.width : self._own.stop * self.width])
