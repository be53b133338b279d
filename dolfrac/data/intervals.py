"""Bounds of a formula over boxes, by interval arithmetic. They see what falls between any samples."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import scipy.special

from dolfrac.core.parallel import Array
from dolfrac.data.expression import Node

type Interval = tuple[Array, Array]

_MONOTONE = {np.positive, np.negative, np.exp, np.sinh, np.tanh, np.arctan, np.arcsinh, np.sign, np.floor, np.ceil}
_MONOTONE |= {scipy.special.erf, scipy.special.erfc}
_MONOTONE_ON = dict.fromkeys((np.sqrt, np.log, np.log2, np.log10), (0.0, np.inf)) | {np.arccosh: (1.0, np.inf)}
_MONOTONE_ON |= dict.fromkeys((np.arcsin, np.arccos, np.arctanh), (-1.0, 1.0))
_MONOTONE_IN_EACH = {np.add, np.subtract, np.multiply, np.minimum, np.maximum}
_MONOTONE_IN_EACH |= {np.less, np.less_equal, np.greater, np.greater_equal}
_ANY: Interval = np.array(-np.inf), np.array(np.inf)


def largest_size(formula: Node, low: Array, high: Array) -> Array:
    """A bound of |formula| where low[k] <= x[k] <= high[k]. It is infinite where none is known."""
    with np.errstate(all="ignore"):
        bound = _sizes(_bounds(formula, low, high))[1]
    return np.broadcast_to(np.where(np.isnan(bound), np.inf, bound), low.shape[1:])


def _bounds(node: Node, low: Array, high: Array) -> Interval:
    if node.operation is None:
        return node(low), node(high)
    operation, parts = node.operation, [_bounds(operand, low, high) for operand in node.operands]
    first, last = parts[0], parts[-1]
    if operation in _MONOTONE:
        return _hull(operation, first)
    if operation in _MONOTONE_ON:
        return _hull(operation, _within(first, *_MONOTONE_ON[operation]))
    if operation is np.multiply and len(parts) == 2 and node.operands[0] == node.operands[1]:
        return _hull(np.square, _sizes(first))
    if operation in _MONOTONE_IN_EACH:
        return reduce(lambda a, b: _hull(operation, a, b), parts)
    if operation in (np.abs, np.cosh, np.hypot):
        return _hull(operation, *map(_sizes, parts))
    if operation is np.divide:
        return _chosen(_sizes(last)[0] > 0, _hull(operation, first, last), _ANY)
    if operation is np.power:
        exponent = node.operands[1]
        if exponent.axes or not exponent.value.is_integer():
            return _hull(operation, _within(first, 0, np.inf), last)
        if exponent.value % 2 == 0:
            return _hull(operation, _sizes(first), last)
        return _chosen((_sizes(first)[0] > 0) | (exponent.value > 0), _hull(operation, first, last), _ANY)
    if operation in (np.sin, np.cos):
        start, end = (x / (2 * np.pi) - (0.25 if operation is np.sin else 0) for x in first)  # crests are whole
        least, most = _hull(operation, first)
        return np.where(np.floor(end + 0.5) >= start + 0.5, -1, least), np.where(np.floor(end) >= start, 1, most)
    if operation is np.where:
        (surely, maybe), either = _sizes(first), (np.minimum(parts[1][0], last[0]), np.maximum(parts[1][1], last[1]))
        return _chosen(surely > 0, parts[1], _chosen(maybe == 0, last, either))
    return (np.array(-np.pi), np.array(np.pi)) if operation is np.arctan2 else _ANY


def _hull(operation: Callable[..., Array], first: Interval, second: Interval | None = None) -> Interval:
    """The range of an operation that takes its extremes at the ends."""
    values = [operation(a) for a in first] if second is None else [operation(a, b) for a in first for b in second]
    return reduce(np.fmin, values) * 1.0, reduce(np.fmax, values) * 1.0


def _sizes(interval: Interval) -> Interval:
    low, high = interval
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _within(interval: Interval, low: float, high: float) -> Interval:
    return np.clip(interval[0], low, high), np.clip(interval[1], low, high)


def _chosen(condition: Array, yes: Interval, no: Interval) -> Interval:
    return np.where(condition, yes[0], no[0]), np.where(condition, yes[1], no[1])
