"""Entries between hats that lie apart: -C |x - y|^-(d + 2s), expanded in the moments of both hats.

With q the sum of their radii over their distance, an expansion of order p errs by less than q^(p + 1).
Multi-indices (a, b) are numbered by degree: (a + b)(a + b + 1)/2 + b.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfrac.integral.compiled import kernel, power
from dolfrac.integral.hats import Hats, normalisation
from dolfrac.parallel import Array

MAX_ORDER = 16
_TERMS = (MAX_ORDER + 1) * (MAX_ORDER + 2) // 2
_LANES = 32  # hats that are taken at once, with one order for all


class Cloud(NamedTuple):
    """Hats as the expansion sees them. moments[k, i] is the integral of hat ((x - centre) / radius)^k / k!."""

    x: Array
    y: Array
    radii: Array
    moments: Array


class Expansion(NamedTuple):
    """The kernel and the accuracy. Pairs with q above `near` are left to the near field."""

    s: float
    dim: int
    constant: float
    tol: float
    size: float
    near: float


def expansion(hats: Hats, s: float, tol: float, size: float) -> Expansion:
    """Settings that keep the relative error of a solution near `tol`, in a domain of that size.

    A row nearly sums to zero, so an entry at the distance r must be good to tol (r / size)^(2s).
    """
    closest = max(tol * min(1, 6 * float(np.median(hats.radii)) / size) ** (2 * s), 1e-16)
    near = min(closest ** (1 / (MAX_ORDER + 1)), 0.4)
    return Expansion(s, hats.dim, -normalisation(hats.dim, s), tol, size, near)


def cloud(hats: Hats) -> Cloud:
    owner, corners, volumes = hats.pieces
    scaled = (corners - hats.centres.T[owner, None]) / hats.radii[owner, None, None]
    moments = np.zeros((len(hats.nodes), _TERMS))
    _add_moments(moments, owner, scaled, volumes)
    return Cloud(hats.centres[0], hats.centres[1], hats.radii, np.ascontiguousarray(moments.T))


@kernel
def _add_moments(moments: Array, owner: Array, corners: Array, volumes: Array) -> None:
    """The moments of degree n are the coefficients of a complete symmetric polynomial of the vertices."""
    dim = corners.shape[1] - 1
    series = np.empty(_TERMS)
    for piece in range(len(owner)):
        series[:] = 0
        series[0] = 1
        for vertex in range(-1, dim + 1):  # the hat's own vertex counts twice
            x, y = corners[piece, max(vertex, 0), 0], corners[piece, max(vertex, 0), 1]
            for n in range(1, MAX_ORDER + 1):
                at = n * (n + 1) // 2
                for b in range(n):
                    series[at + b] += x * series[at - n + b]
                    series[at + b + 1] += y * series[at - n + b]
        factor = volumes[piece]
        for n in range(MAX_ORDER + 1):
            factor /= n + dim + 1
            for k in range(n * (n + 1) // 2, (n + 1) * (n + 2) // 2):
                moments[owner[piece], k] += factor * series[k]


@kernel
def is_near(dx: float, dy: float, reach: float, near: float) -> bool:
    return reach * reach > near * near * (dx * dx + dy * dy)


@kernel
def fill(out: Array, rows: Cloud, columns: Cloud, spans: Array, plan: Expansion) -> None:
    """Set out[j, i] for the rows i in the ranges spans[j]; entries of the near field become 0."""
    exponent = plan.dim + 2 * plan.s
    derivatives, mine, theirs = np.zeros((_TERMS + 1, _LANES)), np.zeros((_TERMS, _LANES)), np.empty(_TERMS)
    ux, uy, qi, qj = np.zeros(_LANES), np.zeros(_LANES), np.zeros(_LANES), np.zeros(_LANES)
    lead, total, part, scale = np.zeros(_LANES), np.zeros(_LANES), np.zeros(_LANES), np.zeros(_LANES)
    for j in range(len(spans)):
        theirs[:] = columns.moments[:, j]
        xj, yj, radius = columns.x[j], columns.y[j], columns.radii[j]
        for span in spans[j]:
            for start in range(span[0], span[1], _LANES):
                count = min(_LANES, span[1] - start)
                x, y, radii = rows.x[start:], rows.y[start:], rows.radii[start:]
                for k in range(count):
                    dx, dy = x[k] - xj, y[k] - yj
                    far = not is_near(dx, dy, radii[k] + radius, plan.near)
                    square = dx * dx + dy * dy if far else 1.0
                    inverse = 1 / math.sqrt(square) if far else 0.0
                    ux[k], uy[k], qi[k], qj[k] = dx * inverse, dy * inverse, radii[k] * inverse, radius * inverse
                    lead[k] = power(square, -exponent / 2) * (plan.constant if far else 0.0)
                worst = 0
                for k in range(count):
                    if qi[k] + qj[k] > qi[worst] + qj[worst]:
                        worst = k
                ratio = qi[worst] + qj[worst]
                if ratio == 0:
                    continue
                allowed = plan.tol * power(min(radius / qj[worst] / plan.size, 1.0), 2 * plan.s)
                order, error = 2, ratio**3
                while error > allowed and order < MAX_ORDER:
                    order, error = order + 1, error * ratio

                # Derivatives of |z|^-exponent at unit z, by Duan and Krasny's recurrence. Row -1 stays 0.
                for k in range(count):
                    derivatives[0, k], scale[k], mine[0, k], total[k] = 1.0, 1.0, theirs[0], 0.0
                for n in range(1, order + 1):
                    at, first, second = n * (n + 1) // 2, -(2 * n + exponent - 2) / n, -(n + exponent - 2) / n
                    for k in range(count):
                        scale[k] *= -qj[k]
                    for b in range(n + 1 if plan.dim == 2 else 1):
                        a = n - b
                        a1, b1 = derivatives[at - n + b if a else -1], derivatives[at - n + b - 1 if b else -1]
                        a2 = derivatives[at - 2 * n + 1 + b if a > 1 else -1]
                        b2 = derivatives[at - 2 * n - 1 + b if b > 1 else -1]
                        ca, cb, caa, cbb = first * a, first * b, second * a * (a - 1), second * b * (b - 1)
                        new, scaled, moment = derivatives[at + b], mine[at + b], theirs[at + b]
                        for k in range(count):
                            new[k] = ca * ux[k] * a1[k] + cb * uy[k] * b1[k] + caa * a2[k] + cbb * b2[k]
                        for k in range(count):
                            scaled[k] = moment * scale[k]

                # Moments of degree 1 vanish, because the centres are centres of mass.
                for n in range(order, -1, -1):
                    for k in range(count):
                        total[k] *= qi[k]
                    for b in range(0 if n == 1 else n + 1 if plan.dim == 2 else 1):
                        own = n * (n + 1) // 2 + b
                        for k in range(count):
                            part[k] = derivatives[own, k] * theirs[0]
                        for m in range(2, order - n + 1):
                            at, both = m * (m + 1) // 2, (n + m) * (n + m + 1) // 2 + b
                            for c in range(m + 1 if plan.dim == 2 else 1):
                                left, right = derivatives[both + c], mine[at + c]
                                for k in range(count):
                                    part[k] += left[k] * right[k]
                        moments = rows.moments[own, start:]
                        for k in range(count):
                            total[k] += part[k] * moments[k]
                target = out[j, start:]
                for k in range(count):
                    target[k] = lead[k] * total[k]


@kernel
def near_pairs(hats: Cloud, rows: Array, spans: Array, near: float) -> tuple[Array, Array]:
    """The pattern, as CSR, of the near field of each of `rows` among the columns in its ranges `spans`."""
    starts, found, count = np.zeros(len(rows) + 1, np.int64), np.empty(len(hats.x), np.int64), 0
    for at, i in enumerate(rows):
        if count + len(hats.x) > len(found):
            found = np.concatenate((found, found))
        xi, yi, radius = hats.x[i], hats.y[i], hats.radii[i]
        for span in spans[at]:
            for j in range(span[0], span[1]):
                if is_near(hats.x[j] - xi, hats.y[j] - yi, hats.radii[j] + radius, near):
                    found[count] = j
                    count += 1
        starts[at + 1] = count
    return starts, found[:count].copy()
