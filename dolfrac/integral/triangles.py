"""Double integrals of k = (|x - y|^beta - offset) / beta over pairs of triangles in space.

Where two simplices S and T share a vertex p, the integrand is homogeneous about it. So its mean m obeys

    (dim S + dim T + beta) m(S, T) = dim S m(S without p, T) + dim T m(S, T without p) - offset,

which ends in pairs of points, segments and triangles that do not touch. Those get Gauss rules whose degrees
follow from their distance, after halving if they are very close. Pairs that need the same two rules wait in
one queue, and are taken sixteen at a time.
"""

import math
from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from dolfrac.core.compiled import (
    WIDTH,
    inlined_kernel,
    kernel,
    lean_kernel,
    load,
    over_root,
    power_minus,
    rough_growth,
    store,
)
from dolfrac.core.parallel import Array

_DEGREES = ((0,), (3, 5, 7, 9, 11, 13, 15, 19, 23, 31), (2, 4, 5, 6, 8, 9, 10, 12, 14, 17, 20))  # by dimension
_MAX_POINTS = 79
# Simplices are halved down to the first of these shares of the smaller triangle, and to the second once a pair has
# taken _MANY halvings: the number grows without bound as two parallel triangles approach each other.
_FINEST, _FINE, _MANY = 1e-6, 1 / 32, 1000
_STACK = 256
_ROUGH = 12.0  # digits; up to here the rules err by more than single precision does
_STEPS = 32  # of a radius, in the table of degrees


class Kernel(NamedTuple):
    beta: float
    offset: float


class Faces(NamedTuple):
    """`extra_digits` is the logarithm of the factor by which a triangle's integrals must be better than others."""

    corners: Array
    centres: Array
    radii: Array
    areas: Array
    extra_digits: Array


class Rules(NamedTuple):
    """points[r, k] is a point's two local coordinates and its weight. Rule by_degree[dim, n] has at least the degree
    n; it is -1 if there is none. degrees_a_digit[dim, 0, n] is the degree that gains a factor e if the singularity
    is n / _STEPS radii from the centre, and degrees_a_digit[dim, 1, n] the same if it is that far from the simplex."""

    points: Array
    sizes: Array
    by_degree: Array
    degrees_a_digit: Array


class _Queues(NamedTuple):
    """One for each pair of rules and precision. A task is the offset of two simplices, their edges, and a weight."""

    tasks: Array
    places: Array
    waiting: Array
    points: Array
    out: Array


def faces(corners: Array, areas: Array, extra_digits: Array) -> Faces:
    centres = corners.mean(axis=1)
    return Faces(corners, centres, np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1), areas, extra_digits)


@cache
def rules() -> Rules:
    count = sum(map(len, _DEGREES))
    # Bernstein's ellipses, for a triangle a little wider, as it is narrower than its circle.
    distances, wider = np.arange(100 * _STEPS) / _STEPS, np.array([[1], [1], [1.15]])
    rates = np.stack([np.arccosh(1 + wider * (distances - 1).clip(0)), np.arcsinh(wider * distances)], axis=1)
    found = Rules(
        np.zeros((count, _MAX_POINTS, 3)), np.ones(count, np.int64), np.full((3, 33), -1), 1 / rates.clip(1e-3)
    )
    found.points[0, 0, 2], found.by_degree[0], number = 1, 0, count
    for dim, kind, scheme in ((2, "triangle", "xiao_gimbutas"), (1, "interval", "gauss_jacobi")):
        for degree in reversed(_DEGREES[dim]):
            number -= 1
            points, weights = basix.make_quadrature(basix.CellType[kind], degree, basix.QuadratureType[scheme])
            found.points[number, : len(weights), :dim] = points
            found.points[number, : len(weights), 2] = weights / weights.sum()
            found.sizes[number], found.by_degree[dim, : degree + 1] = len(weights), number
    return found


@kernel
def integrate(
    first: int, starts: Array, partners: Array, faces: Faces, k: Kernel, digits: float, rules: Rules
) -> tuple[Array, float]:
    """The integrals between the face first + n and each of partners[starts[n]:starts[n + 1]], to exp(-digits).

    It also returns the largest relative error of those that were too close for that.
    """
    count = 2 * len(rules.sizes) ** 2
    tasks, places, waiting = np.ones((count, 16, WIDTH)), np.zeros((count, WIDTH), np.int64), np.zeros(count, np.int64)
    queues = _Queues(tasks, places, waiting, np.empty((3 * _MAX_POINTS, WIDTH)), np.zeros(starts[-1]))
    stack, dims, weights = np.empty((_STACK, 2, 3, 3)), np.empty((_STACK, 2), np.int64), np.empty(_STACK)
    worst = 0.0
    for e in range(first, first + len(starts) - 1):
        for at in range(starts[e - first], starts[e - first + 1]):
            f = partners[at]
            square = 0.0
            for axis in range(3):
                square += (faces.centres[e, axis] - faces.centres[f, axis]) ** 2
                for corner in range(3):
                    stack[0, 0, corner, axis] = faces.corners[e, corner, axis] - faces.corners[e, 0, axis]
                    stack[0, 1, corner, axis] = faces.corners[f, corner, axis] - faces.corners[e, 0, axis]
            distance, one, other = math.sqrt(square), faces.radii[e], faces.radii[f]
            wanted = digits + faces.extra_digits[e] + faces.extra_digits[f]
            if max(one, other) > 2 * min(one, other):  # the terms of the smaller hat cancel the more
                wanted += 2 * math.log(max(one, other) / (2 * min(one, other)))
            wanted, weight = min(wanted, 33.0), faces.areas[e] * faces.areas[f]
            if distance > 1.5 * (one + other):
                a = _rule(2, one, distance - other, distance - one - other, wanted, rules)
                b = _rule(2, other, distance - one, distance - one - other, wanted, rules)
                if a >= 0 and b >= 0:
                    _enqueue(queues, stack, 0, _queue(a, b, wanted, rules), weight, at, k, rules)
                    continue
            dims[0, 0], dims[0, 1], weights[0] = 2, 2, weight
            worst = max(worst, _close_pair(queues, stack, dims, weights, at, wanted, min(one, other), k, rules))
    for queue in range(count):
        if queues.waiting[queue]:
            _serve(queues, queue, k, rules)
    return queues.out, worst


@inlined_kernel
def _rule(dim: int, radius: float, from_centre: float, gap: float, digits: float, rules: Rules) -> int:
    """The rule for a simplex with a singularity that far from its centre and from itself, or -1."""
    if dim == 0:
        return 0
    scale, last = _STEPS / radius, rules.degrees_a_digit.shape[2] - 1
    along, across = int(min(max(from_centre * scale, 0), last)), int(min(max(gap * scale, 0), last))
    degree = digits * min(rules.degrees_a_digit[dim, 0, along], rules.degrees_a_digit[dim, 1, across])
    return rules.by_degree[dim, int(min(max(degree, 0), 32))]


@inlined_kernel
def _close_pair(
    queues: _Queues,
    stack: Array,
    dims: Array,
    weights: Array,
    place: int,
    digits: float,
    size: float,
    k: Kernel,
    rules: Rules,
) -> float:
    """Work off a stack of pairs of simplices. A simplex with fewer than three corners repeats its first.

    Returns an estimate of the relative error of the parts for which no rule was good enough.
    """
    top, whole, halvings, error = 0, weights[0], 0, 0.0
    while top >= 0:
        m, n = dims[top, 0], dims[top, 1]
        shared_one = shared_other = -1
        for i in range(m + 1):
            for j in range(n + 1):
                if (
                    stack[top, 0, i, 0] == stack[top, 1, j, 0]
                    and stack[top, 0, i, 1] == stack[top, 1, j, 1]
                    and stack[top, 0, i, 2] == stack[top, 1, j, 2]
                ):
                    shared_one, shared_other = i, j
        if shared_one >= 0:
            weight = weights[top] / (m + n + k.beta)
            queues.out[place] -= k.offset * weight
            if m and n:
                _duplicate(stack, dims, top)
            if m:
                _drop_corner(stack, dims, top, 0, shared_one)
                weights[top] = m * weight
                top += 1
            if n:
                _drop_corner(stack, dims, top, 1, shared_other)
                weights[top] = n * weight
                top += 1
            top -= 1
            continue

        one, other, to_other, to_one, gap = _separation(stack, top, m, n)
        wanted = digits + 0.5 * math.log(min(weights[top] / whole, 1.0))  # the errors of the parts add at random
        a, b = _rule(m, one, to_other, gap, wanted, rules), _rule(n, other, to_one, gap, wanted, rules)
        finest = size * (_FINEST if halvings < _MANY else _FINE)
        if (a >= 0 and b >= 0) or max(one, other) < finest or top + 8 > _STACK:
            if a < 0 or b < 0:  # two rules without a common point are good to about two digits even so
                a, b = rules.by_degree[m, 6], rules.by_degree[n, 9]
                error += 1e-2 * weights[top] / whole * (max(one, other) / size) ** min(k.beta, 0.0)
            _enqueue(queues, stack, top, _queue(a, b, digits, rules), weights[top], place, k, rules)
            top -= 1
        else:
            _duplicate(stack, dims, top)
            _halve(stack, top, 0 if one >= other else 1, m if one >= other else n)
            weights[top] = weights[top + 1] = weights[top] / 2
            top, halvings = top + 1, halvings + 1
    return error


@inlined_kernel
def _duplicate(stack: Array, dims: Array, top: int) -> None:
    for side in range(2):
        dims[top + 1, side] = dims[top, side]
        for corner in range(3):
            for axis in range(3):
                stack[top + 1, side, corner, axis] = stack[top, side, corner, axis]


@inlined_kernel
def _drop_corner(stack: Array, dims: Array, top: int, side: int, corner: int) -> None:
    last = dims[top, side]
    dims[top, side] = last - 1
    for axis in range(3):
        stack[top, side, corner, axis] = stack[top, side, last, axis]
        for unused in range(last, 3):
            stack[top, side, unused, axis] = stack[top, side, 0, axis]


@inlined_kernel
def _halve(stack: Array, top: int, side: int, dim: int) -> None:
    """Cut the longest edge of the simplex that stands at `top` and above it."""
    start, longest = 0, 0.0
    for corner in range(3 if dim == 2 else 1):
        square = 0.0
        for axis in range(3):
            square += (stack[top, side, corner, axis] - stack[top, side, (corner + 1) % 3, axis]) ** 2
        if square > longest:
            start, longest = corner, square
    end = (start + 1) % 3
    for axis in range(3):
        middle = (stack[top, side, start, axis] + stack[top, side, end, axis]) / 2
        stack[top, side, start, axis] = stack[top + 1, side, end, axis] = middle
        if dim == 1:
            stack[top, side, 2, axis] = middle


@inlined_kernel
def _ball(stack: Array, top: int, side: int, dim: int) -> tuple[float, float, float, float]:
    """The centre and the radius of a simplex."""
    x = y = z = square = 0.0
    for corner in range(dim + 1):
        x, y, z = x + stack[top, side, corner, 0], y + stack[top, side, corner, 1], z + stack[top, side, corner, 2]
    x, y, z = x / (dim + 1), y / (dim + 1), z / (dim + 1)
    for corner in range(dim + 1):
        dx, dy, dz = stack[top, side, corner, 0] - x, stack[top, side, corner, 1] - y, stack[top, side, corner, 2] - z
        square = max(square, dx * dx + dy * dy + dz * dz)
    return x, y, z, math.sqrt(square)


@inlined_kernel
def _furthest(stack: Array, top: int, side: int, x: float, y: float, z: float) -> tuple[int, float]:
    """The corner that lies furthest in a direction, and how far."""
    best, most = 0, -math.inf
    for corner in range(3):
        along = stack[top, side, corner, 0] * x + stack[top, side, corner, 1] * y + stack[top, side, corner, 2] * z
        best, most = corner if along > most else best, max(along, most)
    return best, most


@inlined_kernel
def _separation(stack: Array, top: int, m: int, n: int) -> tuple[float, float, float, float, float]:
    """Both radii, and lower bounds of the distances from each centre to the other simplex and between the two.

    Any direction gives such bounds. Gilbert's iteration turns it towards the best.
    """
    ax, ay, az, one = _ball(stack, top, 0, m)
    bx, by, bz, other = _ball(stack, top, 1, n)
    x, y, z, to_other, to_one, gap = bx - ax, by - ay, bz - az, 0.0, 0.0, 0.0
    for _ in range(5):
        square = x * x + y * y + z * z
        if square == 0:
            break
        (i, front), (j, back) = _furthest(stack, top, 0, x, y, z), _furthest(stack, top, 1, -x, -y, -z)
        inverse = 1 / math.sqrt(square)
        gap = max(gap, -(back + front) * inverse)
        to_other = max(to_other, -(back + ax * x + ay * y + az * z) * inverse)
        to_one = max(to_one, (bx * x + by * y + bz * z - front) * inverse)
        if gap * inverse > 0.6:
            break
        dx, dy = stack[top, 1, j, 0] - stack[top, 0, i, 0] - x, stack[top, 1, j, 1] - stack[top, 0, i, 1] - y
        dz = stack[top, 1, j, 2] - stack[top, 0, i, 2] - z
        step = min((square + back + front) / (dx * dx + dy * dy + dz * dz), 1.0)
        x, y, z = x + step * dx, y + step * dy, z + step * dz
    return one, other, to_other, to_one, gap


@inlined_kernel
def _queue(a: int, b: int, digits: float, rules: Rules) -> int:
    return 2 * (a * len(rules.sizes) + b) + (digits <= _ROUGH)


@inlined_kernel
def _enqueue(
    queues: _Queues, stack: Array, top: int, queue: int, weight: float, place: int, k: Kernel, rules: Rules
) -> None:
    lane = queues.waiting[queue]
    for axis in range(3):
        queues.tasks[queue, axis, lane] = stack[top, 1, 0, axis] - stack[top, 0, 0, axis]
        for side in range(2):
            for edge in range(2):
                along = stack[top, side, edge + 1, axis] - stack[top, side, 0, axis]
                queues.tasks[queue, 3 + 6 * side + 3 * edge + axis, lane] = along
    queues.tasks[queue, 15, lane], queues.places[queue, lane] = weight, place
    queues.waiting[queue] += 1
    if lane + 1 == WIDTH:
        _serve(queues, queue, k, rules)


@lean_kernel
def _serve(queues: _Queues, queue: int, k: Kernel, rules: Rules) -> None:
    """Distances are taken relative to that between two inner points, so that their powers are near 1."""
    a, b, rough = queue // 2 // len(rules.sizes), queue // 2 % len(rules.sizes), queue % 2
    at, tasks, points = 16 * queue, queues.tasks, queues.points
    square = 0.0 * load(tasks, at)
    for axis in range(at, at + 3):
        edges = load(tasks, axis + 9) + load(tasks, axis + 12) - load(tasks, axis + 3) - load(tasks, axis + 6)
        between = load(tasks, axis) + edges * (1 / 3)
        square = square + between * between
    inverse = over_root(1.0, square)
    for j in range(rules.sizes[b]):
        for axis in range(3):
            point = load(tasks, at + axis) + rules.points[b, j, 0] * load(tasks, at + 9 + axis)
            store(points, 3 * j + axis, inverse * (point + rules.points[b, j, 1] * load(tasks, at + 12 + axis)))
    mean = 0.0 * square
    for i in range(rules.sizes[a]):
        u, v = rules.points[a, i, 0] * inverse, rules.points[a, i, 1] * inverse
        x, y = u * load(tasks, at + 3) + v * load(tasks, at + 6), u * load(tasks, at + 4) + v * load(tasks, at + 7)
        z, part = u * load(tasks, at + 5) + v * load(tasks, at + 8), 0.0 * x
        for j in range(rules.sizes[b]):
            dx, dy, dz = load(points, 3 * j) - x, load(points, 3 * j + 1) - y, load(points, 3 * j + 2) - z
            ratio = dx * dx + dy * dy + dz * dz
            growth = rough_growth(ratio, k.beta / 2) if rough else power_minus(ratio, k.beta / 2, 1.0)
            part = part + rules.points[b, j, 2] * growth
        mean = mean + rules.points[a, i, 2] * part
    lead = power_minus(square, k.beta / 2, k.offset)
    store(points, 0, (lead + (lead + k.offset) * mean) * load(tasks, at + 15) * (1 / k.beta))
    for lane in range(queues.waiting[queue]):
        queues.out[queues.places[queue, lane]] += points[0, lane]
    queues.waiting[queue] = 0
