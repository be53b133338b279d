"""Entries between close hats on triangles: A = J G J'.

J holds the jumps of the hats' normal derivatives, and G the double integrals over edges of
Gamma(s - 1) / (4^(2 - s) pi Gamma(2 - s)) |x - y|^(2 - 2s). That kernel is bounded, and the exterior of
the domain needs no integral of its own.
"""

import math

import numpy as np

from dolfrac.core.compiled import WIDTH, kernel, load, power, store
from dolfrac.core.parallel import Array
from dolfrac.integral import edges as pairs
from dolfrac.integral.hats import Hats

_MAX_POINTS = pairs.MAX_POINTS

type _Sparse = tuple[Array, Array, Array]


def entries(hats: Hats, s: float, accuracy: float, rows: Array, starts: Array, columns: Array) -> tuple[Array, Array]:
    """The entries of the CSR pattern (starts, columns) of `rows`, and the sums of their terms' sizes."""
    edges, jumps = hats.jumps
    # Terms cancel by about 1e4 on shapely cells, and by the cube of their aspect ratio more on thin ones.
    aspect = float((hats.radii**2 / hats.masses).max())
    clear = pairs.clearances(max(1e-2 * accuracy / aspect**3, 1e-16))
    own = jumps[rows].tocsc()
    sparse = [(m.indptr.astype(np.int64), m.indices.astype(np.int64), m.data) for m in (own, jumps)]
    beta = 2 - 2 * s
    values, sizes = _sum(edges, *sparse, starts, columns, beta, pairs.line_table(beta), pairs.gauss_rules(), clear)
    constant = math.gamma(s - 1) / (4 ** (2 - s) * math.pi * math.gamma(2 - s))
    return constant * values, abs(constant) * sizes


@kernel
def _sum(
    edges: Array,
    own: _Sparse,
    jumps: _Sparse,
    starts: Array,
    columns: Array,
    beta: float,
    table: Array,
    rules: Array,
    clear: Array,
) -> tuple[Array, Array]:
    """Edge by edge: integrate it against every edge that one of its rows needs, each once."""
    values, sizes = np.zeros(len(columns)), np.zeros(len(columns))
    count = len(jumps[0]) - 1
    hat_seen, edge_seen = np.full(count, -1), np.full(len(edges), -1)
    hats, partners, integrals = np.empty(count, np.int64), np.empty(len(edges), np.int64), np.empty(len(edges))
    potential, size = np.empty(count), np.empty(count)
    halves = np.hypot(edges[:, 2] - edges[:, 0], edges[:, 3] - edges[:, 1]) / 2
    for e in range(len(edges)):
        hat_count = partner_count = 0
        for row in own[1][own[0][e] : own[0][e + 1]]:
            for j in columns[starts[row] : starts[row + 1]]:
                if hat_seen[j] != e:
                    hat_seen[j], hats[hat_count] = e, j
                    hat_count += 1
                    for at in range(jumps[0][j], jumps[0][j + 1]):
                        f = jumps[1][at]
                        if edge_seen[f] != e:
                            edge_seen[f], partners[partner_count] = e, f
                            partner_count += 1
        if partner_count == 0:
            continue
        _integrate(integrals, e, partners[:partner_count], edges, halves, beta, table, rules, clear)
        for j in hats[:hat_count]:
            signed = unsigned = 0.0
            for at in range(jumps[0][j], jumps[0][j + 1]):
                term = jumps[2][at] * integrals[jumps[1][at]]
                signed, unsigned = signed + term, unsigned + term * term
            potential[j], size[j] = signed, unsigned
        for k in range(own[0][e], own[0][e + 1]):
            row, jump = own[1][k], own[2][k]
            for at in range(starts[row], starts[row + 1]):
                values[at] += jump * potential[columns[at]]
                sizes[at] += jump * jump * size[columns[at]]
    return values, np.sqrt(sizes)


@kernel
def _integrate(
    out: Array,
    e: int,
    partners: Array,
    edges: Array,
    halves: Array,
    beta: float,
    table: Array,
    rules: Array,
    clear: Array,
) -> None:
    """Set out[f] for each partner f. Those that need equally many Gauss points are taken at once."""
    stack, shapes = np.empty((128, 2)), np.empty((len(partners), 4))
    needs = np.zeros(len(partners), np.int64)
    ex, ey = (edges[e, 2] - edges[e, 0]) / 2, (edges[e, 3] - edges[e, 1]) / 2
    for k, f in enumerate(partners):
        mx = ((edges[f, 0] - edges[e, 0]) + (edges[f, 2] - edges[e, 2])) / 2
        my = ((edges[f, 1] - edges[e, 1]) + (edges[f, 3] - edges[e, 3])) / 2
        shapes[k, 0], shapes[k, 1] = mx, my
        shapes[k, 2], shapes[k, 3] = (edges[f, 2] - edges[f, 0]) / 2, (edges[f, 3] - edges[f, 1]) / 2
        room = (math.sqrt(mx * mx + my * my) - min(halves[e], halves[f])) / max(halves[e], halves[f])
        if room < clear[6]:
            fx, fy = shapes[k, 2], shapes[k, 3]
            room = min(pairs.clearance(mx, my, ex, ey, fx, fy), pairs.clearance(-mx, -my, fx, fy, ex, ey))
        if room >= clear[_MAX_POINTS]:
            n = 2
            while room < clear[n]:
                n += 1
            needs[k] = n
        elif halves[e] <= halves[f]:
            out[f] = pairs.close_pair(edges[e], edges[f], beta, table, rules, clear, stack)
        else:
            out[f] = pairs.close_pair(edges[f], edges[e], beta, table, rules, clear, stack)

    batch, members = np.ones((4, WIDTH)), np.empty(WIDTH, np.int64)
    for n in range(2, needs.max() + 1):
        count = 0
        for k in range(len(partners)):
            if needs[k] == n:
                for column in range(4):
                    batch[column, count] = shapes[k, column]
                members[count] = partners[k]
                count += 1
            if count == WIDTH or (count and k == len(partners) - 1):
                x, y, fx, fy = load(batch, 0), load(batch, 1), load(batch, 2), load(batch, 3)
                total = 0.0 * x
                for a in range(n):
                    for b in range(n):
                        dx = x + rules[n, 0, b] * fx - rules[n, 0, a] * ex
                        dy = y + rules[n, 0, b] * fy - rules[n, 0, a] * ey
                        total = total + rules[n, 1, a] * rules[n, 1, b] * power(dx * dx + dy * dy, beta / 2)
                store(batch, 0, total)
                for lane in range(count):
                    out[members[lane]] = 4 * halves[e] * halves[members[lane]] * batch[0, lane]
                count = 0
