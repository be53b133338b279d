"""A finished run, open to inspection."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfrac.core import checks
from dolfrac.core.parallel import Array
from dolfrac.schrodinger import hamiltonian
from dolfrac.schrodinger.outcome import Outcome
from dolfrac.schrodinger.warp import Warp
from dolfrac.systems.system import LinearSystem


class Emulation:
    """What `schrodingerize` returns. Vectors and matrices are whole on every rank, so all is collective.

    Attributes:
        T, L, R, Np: The parameters that were used.
        report: These, with `qubits`, `kappa`, `success_probability` and `error_vs_classical`.
        warnings: What spoiled the result, if anything did.
        circuit: The circuit engine's `quantum.Circuit`; otherwise None.
        samples: With `shots`, how many succeeded and found each unknown of u; otherwise None.
    """

    def __init__(
        self,
        system: LinearSystem,
        rhs: Array,
        warp: Warp,
        outcome: Outcome,
        report: dict[str, Any],
        warnings: tuple[str, ...],
    ) -> None:
        self._system, self._rhs, self._warp, self._x = system, rhs, warp, outcome.x
        self.circuit, self.samples = outcome.circuit, outcome.samples
        self.T, self.L, self.R, self.Np = warp.T, warp.L, warp.R, warp.Np
        self.report, self.warnings = report, list(warnings)

    @cached_property
    def x(self) -> Array:
        """The real part of the first block of e^p v(T, p), at the first grid point p >= recover_at."""
        return self._system.whole(self._x)

    @property
    def p(self) -> Array:
        """The grid."""
        return self._warp.p

    @property
    def mu(self) -> Array:
        """The wave numbers of the Fourier modes."""
        return self._warp.mu

    @property
    def H1(self) -> sp.csr_array:
        """The Hermitian part of the augmented matrix [[-A, I/T], [0, 0]]."""
        return hamiltonian.split(self._system.to_scipy(), self.T)[0]

    @property
    def H2(self) -> sp.csr_array:
        """Its other part, divided by i."""
        return hamiltonian.split(self._system.to_scipy(), self.T)[1]

    def hamiltonian(self) -> sp.csr_array:
        """diag(mu) (x) H1 - I (x) H2."""
        H1, H2 = hamiltonian.split(self._system.to_scipy(), self.T)
        checks.require_memory(80.0 * H1.nnz * self.Np, "The whole Hamiltonian", "Use H1, H2 and mu.")
        return hamiltonian.of_modes(H1, H2, self.mu)

    def v(self, t: float) -> Array:
        """The wave v(t, p), complex, of shape (Np, 2n): a row for each grid point."""
        size = float(self._system.size)
        checks.require_memory(size * (160 * self.Np + 40 * size), "The whole wave", "Use a smaller problem.")
        matrix, rhs = self._system.to_scipy(), self._system.whole(self._rhs)
        return hamiltonian.state(matrix.toarray(), np.asarray(rhs), self._warp, checks.number("t", t))
