"""Entries between hats that lie apart: -C |x - y|^-(d + 2s), expanded in the moments of both hats.

With q the root of the sum of their radii squared, over their distance, an expansion of order p errs by
about (c q)^(p + 1). On a line c = sqrt(2) is a bound. In the plane, what is left out largely cancels over
the directions, and c = 0.8 is measured to keep solutions well within `tol`.
Multi-indices (a, b) are numbered by degree: (a + b)(a + b + 1)/2 + b.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfrac.core.compiled import (
    WIDTH,
    at_least,
    kernel,
    largest_product,
    lean_kernel,
    load,
    over_root,
    power,
    store,
)
from dolfrac.core.parallel import Array
from dolfrac.integral.hats import Hats, normalisation

MAX_ORDER = 16
_TERMS = (MAX_ORDER + 1) * (MAX_ORDER + 2) // 2


class Cloud(NamedTuple):
    """Hats as the expansion sees them. moments[i, k] is the integral of hat ((x - centre) / radius)^k / k!."""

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
    scale: float  # the size of the domain to the power 2s
    factor: float
    accuracy: float  # of the closest entries
    near: float


def expansion(hats: Hats, s: float, tol: float, size: float) -> Expansion:
    """Settings that keep the relative error of a solution near `tol`, in a domain of that size.

    A row nearly sums to zero, so an entry at the distance r must be good to tol (r / size)^(2s).
    """
    closest = max(tol * min(1, 6 * float(np.median(hats.radii)) / size) ** (2 * s), 1e-16)
    factor = math.sqrt(2) if hats.dim == 1 else 0.8
    near = min(closest ** (1 / (MAX_ORDER + 1)) / factor, 0.38)
    return Expansion(s, hats.dim, -normalisation(hats.dim, s), tol, size ** (2 * s), factor, closest, near)


def cloud(hats: Hats) -> Cloud:
    owner, corners, volumes = hats.pieces
    scaled = (corners - hats.centres.T[owner, None]) / hats.radii[owner, None, None]
    moments = np.zeros((len(hats.nodes), _TERMS))
    _add_moments(moments, owner, scaled, volumes)
    return Cloud(hats.centres[0], hats.centres[1], hats.radii, moments)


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


def fill(out: Array, rows: Cloud, columns: Cloud, spans: Array, plan: Expansion) -> None:
    """Set out[j, i] for the rows i in the ranges spans[j].

    Entries of the near field become 0, or stay as they are.
    """
    count = len(rows.x)
    table = np.zeros((-(-count // WIDTH), 3 + _TERMS, WIDTH))
    for term, values in enumerate((rows.x, rows.y, rows.radii, *rows.moments.T)):
        table[:, term] = np.pad(values, (0, -count % WIDTH), "edge").reshape(-1, WIDTH)
    _fill(out, table, columns, spans, plan, np.zeros((_TERMS + 1, WIDTH)), np.zeros((_TERMS, WIDTH)))


@lean_kernel
def _fill(
    out: Array, table: Array, columns: Cloud, spans: Array, plan: Expansion, derivatives: Array, theirs: Array
) -> None:
    """Sixteen rows at a time, with one order for all. `table` has their x, y, radii and moments."""
    exponent = plan.dim + 2 * plan.s
    for j in range(len(spans)):
        radius = columns.radii[j]
        for span in range(spans.shape[1]):
            low, high = spans[j, span, 0], spans[j, span, 1]
            for batch in range(low // WIDTH, -(-high // WIDTH) if high > low else 0):
                at = batch * (3 + _TERMS)
                dx, dy, radii = load(table, at) - columns.x[j], load(table, at + 1) - columns.y[j], load(table, at + 2)
                square, reach = dx * dx + dy * dy, radii * radii + radius * radius
                far = at_least(plan.near * plan.near * square, reach)
                square = square + (1.0 - far)
                inverse = over_root(far, square)
                ratio = plan.factor * math.sqrt(largest_product(reach * inverse, inverse))
                if ratio == 0:
                    continue
                lead = power(square, -exponent / 2) * far
                shortest = largest_product(inverse, 1.0) ** plan.dim / largest_product(lead, 1.0)  # to the power 2s
                allowed = plan.tol * min(shortest / plan.scale, 1.0)
                order, error = 2, ratio**3
                while error > allowed and order < MAX_ORDER:
                    order, error = order + 1, error * ratio

                # Derivatives of the kernel at unit distance, by Duan and Krasny's recurrence. Row _TERMS is 0.
                ux, uy, scale = dx * inverse, dy * inverse, far
                store(derivatives, 0, far)
                for n in range(1, order + 1):
                    row, first, second = n * (n + 1) // 2, -(2 * n + exponent - 2) / n, -(n + exponent - 2) / n
                    scale = scale * (-radius * inverse)
                    for b in range(n + 1 if plan.dim == 2 else 1):
                        a = n - b
                        new = (first * a) * ux * load(derivatives, row - n + b if a else _TERMS)
                        new = new + (first * b) * uy * load(derivatives, row - n + b - 1 if b else _TERMS)
                        new = new + second * a * (a - 1) * load(derivatives, row - 2 * n + 1 + b if a > 1 else _TERMS)
                        new = new + second * b * (b - 1) * load(derivatives, row - 2 * n - 1 + b if b > 1 else _TERMS)
                        store(derivatives, row + b, new)
                        store(theirs, row + b, scale * columns.moments[j, row + b])

                # Moments of degree 1 vanish, because the centres are centres of mass.
                total = 0.0 * far
                for n in range(order, -1, -1):
                    total = total * (radii * inverse)
                    for b in range(0 if n == 1 else n + 1 if plan.dim == 2 else 1):
                        own = n * (n + 1) // 2 + b
                        part = load(derivatives, own) * columns.moments[j, 0]
                        for m in range(2, order - n + 1):
                            both, other = (n + m) * (n + m + 1) // 2 + b, m * (m + 1) // 2
                            for c in range(m + 1 if plan.dim == 2 else 1):
                                part = part + load(derivatives, both + c) * load(theirs, other + c)
                        total = total + part * load(table, at + 3 + own)
                store(theirs, 0, plan.constant * lead * total)
                for i in range(max(low, batch * WIDTH), min(high, (batch + 1) * WIDTH)):
                    out[j, i] = theirs[0, i - batch * WIDTH]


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
                # A slightly wider field than `fill` leaves out, so that rounding drops no pair between them.
                if hats.radii[j] ** 2 + radius**2 > 0.999999 * near**2 * (
                    (hats.x[j] - xi) ** 2 + (hats.y[j] - yi) ** 2
                ):
                    found[count] = j
                    count += 1
        starts[at + 1] = count
    return starts, found[:count].copy()
