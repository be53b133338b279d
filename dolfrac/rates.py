"""Rates of convergence on meshes of any sizes h."""

from collections.abc import Callable, Sequence
from itertools import combinations, pairwise

import numpy as np
import scipy.optimize

from dolfrac.parallel import Array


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


def errors_of_functions(h: Array, distance: Callable[[int, int], float]) -> list[float]:
    """The same for functions, from the distances between two levels.

    The errors of two levels have the lengths C h^p, and an angle that depends on the ratio r of their sizes.
    If r is always the same, so is the angle. Otherwise it is fitted to all pairs: a part of the error keeps
    its shape, up to a power of r, and the rest oscillates with the cells, so that only nested meshes share it.
    """
    steps = np.array([distance(*pair) for pair in pairwise(range(len(h)))])
    if is_geometric(h) or not steps.min() > 0:
        return steps.tolist()
    coarse, fine = np.transpose(list(combinations(range(len(h)), 2)))
    measured = np.log([distance(j, k) / steps[0] for j, k in zip(coarse.tolist(), fine.tolist(), strict=True)])
    r = h[coarse] / h[fine]
    nested = np.abs(r - np.rint(r)) < 1e-9

    def factors(p: float, kept: float, decay: float) -> Array:
        cosine = kept * r**-decay + (1 - kept) * nested * r**-p
        return np.sqrt(1 + r ** (-2 * p) - 2 * cosine * r**-p)

    def misfit(parameters: Array) -> Array:
        logs = measured - np.log(factors(*parameters)) - parameters[0] * np.log(h[coarse])
        return np.r_[logs - logs.mean(), 0.02 * parameters[2]]  # three levels alone leave the decay open

    best = scipy.optimize.least_squares(misfit, [2, 0.5, 0.1], bounds=([0.01, 0, 0], [12, 1, 4]))
    return (steps / factors(*best.x)[fine == coarse + 1]).tolist()
