"""The kernel between two boxes of one level, as a polynomial in both points.

The kernel is homogeneous, so with a box's side as the unit, a polynomial depends only on the offset between the
boxes and on their reach. It is a truncated Chebyshev series, written in the monomials whose moments hats have.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import factorial

from dolfrac.core.parallel import Array
from dolfrac.integral.moments import monomials

MAX_DEGREE = {1: 28, 2: 22, 3: 16}


@cache
def _transform(count: int) -> tuple[Array, Array]:
    """Chebyshev points, and the matrix from values there to coefficients."""
    points = chebyshev.chebpts1(count)
    return points, np.linalg.inv(chebyshev.chebvander(points, count - 1))


def truncation_errors(offset: tuple[int, ...], reach: float, exponent: float) -> Array:
    """For each degree, what it leaves out of the field of the other box's nearest point, relative to its size."""
    dim, most = len(offset), MAX_DEGREE[len(offset)]
    nearest = np.maximum(np.abs(offset) / reach - 1, 0)
    if nearest.max() <= 1.05:
        return np.full(most + 1, np.inf)
    points, transform = _transform(most + 4)
    series = sum(np.ix_(*((points - x) ** 2 for x in nearest))) ** (-exponent / 2)
    for _ in range(dim):
        series = np.tensordot(series, transform, (0, 1))
    squares = np.bincount(np.indices(series.shape).sum(axis=0).ravel(), series.ravel() ** 2)
    tails = np.sqrt(np.cumsum(squares[::-1])[::-1])
    return tails[1 : most + 2] / tails[0]


def coupling(offset: tuple[int, ...], reach: float, exponent: float, degree: int) -> Array:
    """C with |reach (x - y) - offset|^-exponent = sum of C[a, b] x^a y^b / (a! b!) for x and y in [-1, 1]^d.

    The kernel is written as a sum of Gaussians, each of which is a product over the axes.
    """
    dim, powers = len(offset), monomials(len(offset), degree).powers
    points, transform = _transform(degree + 4)
    gaps = np.abs(offset)
    rates, weights = _gaussians(exponent, np.sum((gaps - 2 * reach).clip(0) ** 2), np.sum((gaps + 2 * reach) ** 2))
    product = weights[:, None]
    for axis, gap in enumerate(offset):
        values = np.exp(-rates[:, None, None] * (reach * (points[:, None] - points) - gap) ** 2)
        factor = (transform[: degree + 1] @ values @ transform[: degree + 1].T).reshape(len(rates), -1)
        product = (
            product.T @ factor if axis == dim - 1 else (product[:, :, None] * factor[:, None]).reshape(len(rates), -1)
        )
    place = powers[:, :dim] @ (degree + 1) ** (2 * np.arange(dim)[::-1])
    series, to_monomials = product.ravel()[place[:, None] * (degree + 1) + place], _to_monomials(dim, degree)
    return to_monomials.T @ series @ to_monomials


def _gaussians(exponent: float, least: float, most: float) -> tuple[Array, Array]:
    """r^-exponent as the sum of weights exp(-rates r^2), to rounding, for r^2 between `least` and `most`.

    It is the trapezoidal rule for the Gamma integral, after a substitution that makes both tails decay quickly.
    """
    step = 0.2
    t = np.arange(-4.6, math.log(45 * most / least), step)
    rates = np.exp(t - np.exp(-t)) / most
    return rates, step * rates ** (exponent / 2) * (1 + np.exp(-t)) / math.gamma(exponent / 2)


@cache
def _to_monomials(dim: int, degree: int) -> Array:
    """Row a holds the product of Chebyshev polynomials T_a in the x^b / b!."""
    line = np.array([np.pad(chebyshev.cheb2poly(np.eye(n + 1)[n]), (0, degree - n)) for n in range(degree + 1)])
    return _on_each_axis(line * factorial(np.arange(degree + 1)), dim, degree)


def transfer(dim: int, degree: int, reach: float, parent_reach: float) -> Array:
    """The matrix from the moments of the child in a box's upper corner to the box's own."""
    n = np.arange(degree + 1)
    steps = (n[:, None] - n).clip(0)
    line = np.tril((0.25 / parent_reach) ** steps / factorial(steps) * (reach / (2 * parent_reach)) ** n)
    return _on_each_axis(line, dim, degree)


def _on_each_axis(line: Array, dim: int, degree: int) -> Array:
    return np.prod([line[np.ix_(powers, powers)] for powers in monomials(dim, degree).powers.T[:dim]], axis=0)
