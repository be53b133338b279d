"""The Hamiltonian system of arXiv:2505.01602, section 2.1.

du/dt = -A u + b tends to the solution of A x = b. With u_f = (u, T b) it is du_f/dt = (H1 + i H2) u_f, and
v(t, p) = e^-p u_f(t) obeys dv/dt = -H1 dv/dp + i H2 v. So the Fourier mode mu evolves by the Hermitian
matrix mu H1 - H2, which in the eigenbasis of A is a 2 x 2 block for each eigenvalue.
"""

import numpy as np
import scipy.sparse as sp

from dolfrac.core.parallel import Array
from dolfrac.schrodinger.warp import Warp


def split(matrix: sp.csr_array, T: float) -> tuple[sp.csr_array, sp.csr_array]:
    """H1 and H2."""
    half = sp.eye_array(matrix.shape[0]) / (2 * T)
    H1 = sp.block_array([[-matrix, half], [half, None]], format="csr")
    return H1, sp.block_array([[None, -1j * half], [1j * half, None]], format="csr")


def of_modes(H1: sp.csr_array, H2: sp.csr_array, mu: Array) -> sp.csr_array:
    """diag(mu) (x) H1 - I (x) H2."""
    return sp.kron(sp.diags_array(mu), H1, format="csr") - sp.kron(sp.eye_array(len(mu)), H2, format="csr")


def first_block(mu: Array, travel: Array, fraction: float = 1.0) -> Array:
    """The first entry of exp(-i t (mu H1 - H2)) (0, 1), for travel = eigenvalue * T and fraction = t / T."""
    drift = mu * travel
    frequency = np.sqrt(drift * drift + (mu * mu + 1))
    return np.exp(0.5j * fraction * drift) * (np.sin(0.5 * fraction * frequency) / frequency) * (1 - 1j * mu)


def second_block(mu: Array, travel: Array, fraction: float) -> Array:
    """The second entry of the same."""
    drift = mu * travel
    frequency = np.sqrt(drift * drift + (mu * mu + 1))
    angle = 0.5 * fraction * frequency
    return np.exp(0.5j * fraction * drift) * (np.cos(angle) - 1j * drift * np.sin(angle) / frequency)


def state(matrix: Array, rhs: Array, warp: Warp, t: float) -> Array:
    """v(t, p_k), a row for each grid point."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    start = warp.coefficients()[:, None] * (warp.T * rhs @ vectors)
    arguments = warp.mu[:, None], eigenvalues * warp.T, t / warp.T
    modes = np.hstack([(block(*arguments) * start) @ vectors.T for block in (first_block, second_block)])
    return np.fft.ifft(np.fft.ifftshift(modes, axes=0), axis=0, norm="forward")
