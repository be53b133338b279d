"""The integral of |x - y|^beta over two edges that are close, to rounding, at any angle and any lengths."""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from dolfrac.core.compiled import inlined_kernel, lean_kernel
from dolfrac.core.parallel import Array

MAX_POINTS = 16
_PANELS, _PANEL_WIDTH, _DEGREE = 80, 0.5, 15


@cache
def gauss_rules() -> Array:
    """rules[n] holds the n Gauss points of (-1, 1), and their weights, which sum to 1."""
    rules = np.zeros((MAX_POINTS + 1, 2, MAX_POINTS))
    for n in range(1, MAX_POINTS + 1):
        points, weights = legendre.leggauss(n)
        rules[n, :, :n] = points, weights / weights.sum()
    return rules


def clearances(accuracy: float) -> Array:
    """n Gauss points suffice if no singularity is within clearances[n] half-lengths of the edge's middle."""
    return np.cosh(-math.log(accuracy) / (2 * np.maximum(np.arange(MAX_POINTS + 1), 0.5)))


@lru_cache(maxsize=4)
def line_table(beta: float) -> Array:
    """Chebyshev series, panel by panel, of Q(u) = mean of (r / r_end)^beta along a line.

    The line runs from the foot of a perpendicular of length d to the distance d sinh(u).
    """
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    u = ((np.arange(_PANELS)[:, None] + (nodes + 1) / 2) * _PANEL_WIDTH).astype(np.longdouble)
    points, weights = legendre.leggauss(12)
    lower = np.r_[0, u.ravel()[:-1]][:, None]
    widths = u.reshape(-1, 1) - lower
    integrals = np.cumsum(
        (np.cosh(lower + widths * (points + 1) / 2) ** (beta + 1) * widths) @ (weights / weights.sum())
    )
    values = (integrals.reshape(u.shape) / (np.sinh(u) * np.cosh(u) ** beta)).astype(float)
    return np.ascontiguousarray(np.linalg.solve(chebyshev.chebvander(nodes, _DEGREE), values.T).T)


@inlined_kernel
def clearance(x: float, y: float, ex: float, ey: float, fx: float, fy: float) -> float:
    """The half-axis, in half-lengths, of the largest ellipse with the foci ±e that (x, y) ± f stays out of."""
    square = fx * fx + fy * fy
    first, second = ((ex - x) * fx + (ey - y) * fy) / square, ((-ex - x) * fx + (-ey - y) * fy) / square
    above, below = abs((ex - x) * fy - (ey - y) * fx), abs((-ex - x) * fy - (-ey - y) * fx)
    share = above / (above + below) if above + below > 0 else 0.5  # the shortest path, by reflection
    t = min(max(first + share * (second - first), -1.0), 1.0)
    px, py = x + t * fx, y + t * fy
    paths = math.sqrt((px - ex) ** 2 + (py - ey) ** 2) + math.sqrt((px + ex) ** 2 + (py + ey) ** 2)
    return paths / (2 * math.sqrt(ex * ex + ey * ey))


@lean_kernel
def _along(t: float, d: float, beta: float, table: Array) -> float:
    """The integral of (d^2 + tau^2)^(beta / 2) from 0 to t."""
    r = math.sqrt(t * t + d * d)
    if d <= 1e-17 * r:
        return t * r**beta / (beta + 1)
    place = math.log((abs(t) + r) / d) / _PANEL_WIDTH
    panel = int(place)
    z, later, latest = 2 * (place - panel) - 1, 0.0, 0.0
    for k in range(_DEGREE, 0, -1):
        later, latest = table[panel, k] - latest + 2 * z * later, later
    return t * r**beta * (table[panel, 0] + z * later - latest)


@lean_kernel
def _from_point(x: float, y: float, length: float, beta: float, table: Array) -> float:
    """The integral of |(x, y) - (t, 0)|^beta for t from 0 to `length`."""
    return _along(length - x, abs(y), beta, table) + _along(x, abs(y), beta, table)


@lean_kernel
def close_pair(e: Array, f: Array, beta: float, table: Array, rules: Array, clear: Array, stack: Array) -> float:
    """e and f are (x0, y0, x1, y1), and e is not the longer. `stack` is work space of shape (128, 2)."""
    # Turn both so that f runs along the x axis from its end nearest to an end of e, which comes first too.
    start_e, start_f, gap = 0, 0, math.inf
    for i in (0, 2):
        for j in (0, 2):
            square = (e[i] - f[j]) ** 2 + (e[i + 1] - f[j + 1]) ** 2
            if square < gap:
                start_e, start_f, gap = i, j, square
    fx, fy = f[2 - start_f] - f[start_f], f[3 - start_f] - f[start_f + 1]
    length = math.sqrt(fx * fx + fy * fy)
    px, py = e[start_e] - f[start_f], e[start_e + 1] - f[start_f + 1]
    ex, ey = e[2 - start_e] - e[start_e], e[3 - start_e] - e[start_e + 1]
    x, y = (px * fx + py * fy) / length, (py * fx - px * fy) / length
    dx, dy = (ex * fx + ey * fy) / length, (ey * fx - ex * fy) / length
    short = math.sqrt(ex * ex + ey * ey)

    if gap == 0:  # the integral is homogeneous about the common end, which leaves the two far sides
        inner = _from_point(dx, dy, length, beta, table)
        if short > length / 4:
            outer = _from_point(length * dx / short, length * dy / short, short, beta, table)
        else:  # that would cancel
            outer = 0.0
            for k in range(MAX_POINTS):
                t = (1 + rules[MAX_POINTS, 0, k]) / 2
                outer += short * rules[MAX_POINTS, 1, k] * ((t * dx - length) ** 2 + (t * dy) ** 2) ** (beta / 2)
        return (short * inner + length * outer) / (beta + 2)

    # Along e the integrand is singular only at the ends of f, and where e's line meets f.
    crossing = x - y * dx / dy if dy != 0 else -1.0
    crossing = min(max(crossing, 0.0), length)
    total, depth = 0.0, 1
    stack[0, 0], stack[0, 1] = 0.5, 0.5
    while depth:
        depth -= 1
        middle, half = stack[depth, 0], stack[depth, 1]
        mx, my = x + middle * dx, y + middle * dy
        room = math.sqrt(min(mx * mx, (mx - length) ** 2, (mx - crossing) ** 2) + my * my) / (half * short)
        if room < clear[MAX_POINTS] and half > 1e-9:
            stack[depth, 0], stack[depth + 1, 0] = middle - half / 2, middle + half / 2
            stack[depth, 1], stack[depth + 1, 1] = half / 2, half / 2
            depth += 2
            continue
        n = MAX_POINTS
        while n > 2 and room >= clear[n - 1]:
            n -= 1
        for k in range(n):
            t = middle + half * rules[n, 0, k]
            total += 2 * half * rules[n, 1, k] * _from_point(x + t * dx, y + t * dy, length, beta, table)
    return short * total
