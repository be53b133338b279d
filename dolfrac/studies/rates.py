"""Rates of convergence on meshes of any sizes h."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import combinations, pairwise

import numpy as np
import scipy.optimize

from dolfrac.core.parallel import Array


def rate(h: Array, errors: Sequence[float]) -> float | None:
    """The p of errors = C h^p, where the errors belong to the first sizes."""
    h = h[: len(errors)]
    if len(errors) < 2 or not min(errors) > 0 or np.ptp(np.log(h)) < 1e-9:
        return None
    return float(np.polyfit(np.log(h / h[0]), np.log(errors), 1)[0])


def is_geometric(h: Array) -> bool:
    """Whether each size is the same fraction of the one before."""
    return bool(np.ptp(np.diff(np.log(h))) < 1e-9)


def errors_of_numbers(h: Array, values: Array) -> list[float]:
    """For all levels but the last, what is proportional to its error, if values = limit + C h^p."""
    steps = np.abs(np.diff(values))
    if is_geometric(h) or not steps.min() > 0:
        return steps.tolist()

    def errors(p: float) -> Array:
        return steps / (1 - (h[1:] / h[:-1]) ** p)

    best = scipy.optimize.minimize_scalar(
        lambda p: np.var(np.log(errors(p)) - p * np.log(h[:-1])), bounds=(0.01, 12), options={"xatol": 1e-9}
    )
    return errors(best.x).tolist()


def errors_of_functions(h: Array, distance: Callable[[int, int], float], degree: int) -> list[float]:
    """The same for finite element functions of that degree, from the distances between two levels.

    The errors of two levels have the lengths C h^p, and an angle that depends on the ratio r of their sizes.
    If r is always the same, so is the angle. Otherwise it is fitted to all pairs. A part of the error keeps its
    shape, up to a power of r. The rest oscillates with the cells, and counts only if the two meshes share a period.
    """
    steps = np.array([distance(*pair) for pair in pairwise(range(len(h)))])
    if is_geometric(h) or not steps.min() > 0:
        return steps.tolist()
    coarse, fine = np.transpose(list(combinations(range(len(h)), 2)))
    measured = np.log([distance(j, k) / steps[0] for j, k in zip(coarse.tolist(), fine.tolist(), strict=True)])
    r = h[coarse] / h[fine]
    fractions = [Fraction(ratio).limit_denominator(20) for ratio in r]
    shared = np.abs(r - np.array(fractions, dtype=float)) < 1e-9
    periods = np.array([fraction.numerator * fraction.denominator for fraction in fractions])

    def factors(p: float, kept: float, decay: float) -> Array:
        cosine = kept * r**-decay + (1 - kept) * shared * periods**-p
        return np.sqrt(1 + r ** (-2 * p) - 2 * cosine * r**-p)

    def misfit(parameters: Array, smooth: bool) -> Array:
        """Three levels leave one parameter open. A smooth error has no decay, and a singular one no oscillation."""
        p, kept, decay = parameters
        logs = measured - np.log(factors(p, kept, decay)) - p * np.log(h[coarse])
        return np.r_[logs - logs.mean(), 0.1 * (decay if smooth else 1 - kept)]

    for smooth in (True, False):
        best = scipy.optimize.least_squares(misfit, [2, 0.5, 0.1], bounds=([0.01, 0, 0], [12, 1, 4]), args=(smooth,))
        if best.x[0] > degree + 0.75:
            break
    return (steps / factors(*best.x)[fine == coarse + 1]).tolist()
