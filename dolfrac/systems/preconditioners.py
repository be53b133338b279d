"""The spectral operator's inverse, roughly. It preconditions the integral operator on any mesh."""

import math

import numpy as np

from dolfrac.core import linalg
from dolfrac.spaces.space import Space

_POLE_RATIO = 100.0


def fractional_inverse(space: Space, s: float, potential: float = 0.0) -> linalg.Map:
    """A symmetric positive definite map from a load to about the u with L^s u + potential u = f. Collective."""
    if space.tensor_grid:
        return space.distributed_grid.sine_filter(lambda eigenvalues: 1 / (eigenvalues**s + potential))
    from scipy.optimize import nnls

    low, high = space.spectrum()
    poles = np.geomspace(low, high, 2 + int(math.log(high / low, _POLE_RATIO)))
    samples = np.geomspace(low, high, 8 * len(poles))[:, None]
    scales = poles / (poles**s + potential)
    weights = space.comm.bcast(nnls((samples**s + potential) * scales / (samples + poles), np.ones(len(samples)))[0])
    terms = []
    for pole, weight in zip(poles, weights * scales, strict=True):
        if weight > 0:
            terms.append((weight, linalg.factorised(space.combined(1, pole))))
    return lambda load: np.sum([weight * solve(load) for weight, solve in terms], axis=0)
