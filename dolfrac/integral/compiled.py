"""Numba's settings, and a power function that it can vectorise."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

kernel: Any = numba.njit(cache=True, error_model="numpy", fastmath={"contract"})
_inline: Any = numba.njit(inline="always", error_model="numpy", fastmath={"contract"})

_LOG = tuple(2 / math.log(2) / k for k in range(21, 0, -2))
_EXP = tuple(math.log(2) ** k / math.factorial(k) for k in range(13, -1, -1))
_SHIFT = 2.0**52  # adding it leaves a small whole number in the last bits


def _cast(source: Any, target: Any) -> Any:
    def typed(_context: Any, _value: Any) -> Any:
        return target(source), lambda context, builder, _, values: builder.bitcast(
            values[0], context.get_value_type(target)
        )

    return intrinsic(typed)


_bits, _float = _cast(numba.float64, numba.int64), _cast(numba.int64, numba.float64)


@_inline
def power(x: float, exponent: float) -> float:
    """x^exponent for positive x, to a few roundings. libm's is five times slower, one number at a time."""
    biased = (_bits(x) + 0x00095F619980C433) >> 52
    mantissa = _float(_bits(x) - ((biased - 1023) << 52))  # between 1/sqrt(2) and sqrt(2)
    z = (mantissa - 1) / (mantissa + 1)
    a, q = _LOG, z * z
    low = (((a[6] * q + a[7]) * q + a[8]) * q + a[9]) * q + a[10]
    high = ((((a[0] * q + a[1]) * q + a[2]) * q + a[3]) * q + a[4]) * q + a[5]
    fraction = exponent * z * (low + high * (q * q) * (q * q) * q)
    octaves = _float(biased | 0x4330000000000000) - (_SHIFT + 1023)
    whole = np.floor(exponent * octaves + fraction + 0.5)
    t = (exponent * octaves - whole) + fraction
    b, w = _EXP, t * t
    odd = (((((b[0] * w + b[2]) * w + b[4]) * w + b[6]) * w + b[8]) * w + b[10]) * w + b[12]
    even = (((((b[1] * w + b[3]) * w + b[5]) * w + b[7]) * w + b[9]) * w + b[11]) * w + b[13]
    return (even + t * odd) * _float(_bits(whole + (_SHIFT + 1023)) << 52)
