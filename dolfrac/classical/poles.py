"""Shifts that serve every power, and every other family of shifts, at once."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ellipj, ellipkm1

from dolfrac.core.errors import ConvergenceError
from dolfrac.core.parallel import Array


def _zolotarev_shifts(spectrum: tuple[float, float], count: int) -> Array:
    low, high = spectrum
    ratio = min(low / high, 0.99)
    sn, cn, _, _ = ellipj((np.arange((count + 1) // 2) + 0.5) / count * ellipkm1(ratio), 1 - ratio)
    upper = high * (cn / sn) ** 2
    return 1 / np.r_[upper, ratio * high**2 / upper[: count // 2]]


def common_shifts(spectrum: tuple[float, float], tol: float) -> Array:
    """With these, a sum of weights / (1 + shift lam) matches lam^-s on the spectrum to `tol`, for any s."""
    orders = np.linspace(0.02, 0.98, 9)
    guess = int(math.log(1 / tol) * math.log(16 * spectrum[1] / spectrum[0]) / math.pi**2)
    for count in range(max(2, guess - 2), 2 * guess + 12):
        shifts = _zolotarev_shifts(spectrum, count)
        if _fit(shifts, spectrum, lambda eigenvalues: eigenvalues**-orders)[1] <= 0.8 * tol:
            return shifts
    raise ConvergenceError(f"Rounding keeps a rational approximation from reaching {tol:.0e}. Loosen tol.")


def fitted(shifts: Array, spectrum: tuple[float, float], functions: Callable[[Array], Array], tol: float) -> Array:
    """The weights of `shifts`, a column for each column of what `functions` makes of a column of eigenvalues."""
    weights, error = _fit(shifts, spectrum, functions)
    if not error <= tol:
        raise ConvergenceError(f"The rational approximation reaches only {error:.1e}. Loosen tol.")
    return weights


def _fit(shifts: Array, spectrum: tuple[float, float], functions: Callable[[Array], Array]) -> tuple[Array, float]:
    along = (1 - np.cos(np.linspace(0, np.pi, 12 * len(shifts))))[:, None] / 2
    samples = spectrum[0] * (spectrum[1] / spectrum[0]) ** along
    columns, error = [], 0.0
    for values in functions(samples).T:
        design = 1 / (1 + samples * shifts) / values[:, None]
        scales = np.linalg.norm(design, axis=0)
        columns.append(np.linalg.lstsq(design / scales, np.ones(len(samples)), rcond=1e-15)[0] / scales)
        error = max(error, float(np.abs(design @ columns[-1] - 1).max()))
    return np.transpose(columns), error
