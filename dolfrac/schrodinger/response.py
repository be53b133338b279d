"""What the discrete Hamiltonian system does to one eigenvector of A."""

import math

import numpy as np
import scipy.fft
from numpy.polynomial import Polynomial

from dolfrac.core import checks
from dolfrac.core.parallel import Array
from dolfrac.schrodinger.hamiltonian import first_block
from dolfrac.schrodinger.warp import Warp, reach

_NEGLIGIBLE = 40.0  # e^-p has dropped below rounding this far to the right of the recovery point
_SAMPLES = 1 / (1 + 3 * (np.arange(32) * 0.6180339887498949 % 1))  # in (1/4, 1], in step with no ripple


class _Sum:
    """The sums over all Fourier modes of a periodic grid of `size` points, `right` from the recovery point on."""

    def __init__(self, warp: Warp, size: int, right: int) -> None:
        checks.require_memory(150 * size, f"Summing {size:,} Fourier modes", "Leave L and Np to be chosen.")
        self.size, self.right, self.gain = size, right, math.exp(warp.recovery_point)
        steps = np.r_[0:right, right - size : 0]
        zeta = warp.zeta(warp.recovery_point + steps * warp.spacing)
        self.norm = np.linalg.norm(zeta)
        # Modes -mu and mu are conjugate. Only the paper's first mode, here the last, has no partner.
        self.coefficients = scipy.fft.rfft(zeta, norm="forward")
        self.mu = 2 * np.pi * scipy.fft.rfftfreq(size, warp.spacing)
        self.paired = self.coefficients * np.r_[1, np.full(len(self.mu) - 2, 2), 1]

    def __call__(self, travel: Array, success: bool) -> Array:
        result = np.empty(len(travel))
        step = max(1, 2**16 // len(self.mu))
        for start in range(0, len(travel), step):
            modes = first_block(self.mu, travel[start : start + step, None])
            if success:
                modes *= self.coefficients
                wave = scipy.fft.irfft(modes, self.size, norm="forward")[:, : self.right]
                squares = (wave**2).sum(axis=1) + self.right * modes[:, -1].imag ** 2
                result[start : start + step] = np.sqrt(squares) / self.norm
            else:
                result[start : start + step] = self.gain * (modes @ self.paired).real
        return result


class Response:
    """The scalar g, with x = g(A) b, which carries every error of T, L, R, Np and the profile.

    Summing all Np modes for each eigenvalue lam is exact, and is done where Np is small or the wave wraps
    round. Otherwise a shorter grid of the same points gives the same sum while the wave, which travels
    lam T, stays on it. Beyond that, lam g(lam) is a quadratic in 1 / lam but for a ripple from the shortest
    mode. The ripple is measured, and the short grid grows until it is below `accuracy`.
    """

    def __init__(self, warp: Warp, highest: float, accuracy: float) -> None:
        self.T = warp.T
        right = warp.Np - warp.recovery_index
        near = min(right, math.ceil(_NEGLIGIBLE / warp.spacing))
        left = reach(warp.profile, warp.tol, accuracy) + abs(warp.recovery_point)
        gap = warp.L - left - highest * warp.T
        self.limit = 128.0
        while gap > 0:
            size = 2 * scipy.fft.next_fast_len(math.ceil(near / 2 + (self.limit + left / 2) / warp.spacing), real=True)
            if 2 * size > warp.Np or size - near > warp.recovery_index:
                break
            self._sum = _Sum(warp, size, near)
            travel = self.limit * _SAMPLES
            samples = [travel * self._sum(travel, success) for success in (False, True)]
            self._tails = [Polynomial.fit(1 / travel, values, 2) for values in samples]
            ripple = np.abs(self._tails[0](1 / travel) - samples[0]).max()
            if 4 * ripple * max(1, self.limit / 4 / gap) <= accuracy:
                return
            self.limit *= 4
        self._sum, self.limit = _Sum(warp, warp.Np, right), math.inf

    def __call__(self, eigenvalues: Array) -> Array:
        """g."""
        return self.T * self._evaluate(eigenvalues, success=False)

    def success(self, eigenvalues: Array) -> Array:
        """The probability of finding the first block and p >= recover_at."""
        return self._evaluate(eigenvalues, success=True) ** 2

    def _evaluate(self, eigenvalues: Array, success: bool) -> Array:
        travel = eigenvalues * self.T
        far = travel > self.limit
        result = np.empty_like(travel)
        result[~far] = self._sum(travel[~far], success)
        if far.any():
            result[far] = self._tails[success](1 / travel[far]) / travel[far]
        return result
