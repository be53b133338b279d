"""The near field, in either dimension."""

from dataclasses import dataclass

import numpy as np

from dolfrac.core.parallel import Array
from dolfrac.integral import far, near_1d, near_2d
from dolfrac.integral.hats import Hats


@dataclass(frozen=True)
class NearField:
    """Entries as triplets. `rounding` is what cancellation may have cost each, in absolute terms."""

    rows: Array
    columns: Array
    values: Array
    rounding: Array


def near_field(hats: Hats, cloud: far.Cloud, plan: far.Expansion, rows: Array, spans: Array) -> NearField:
    """The entries of `rows` that the expansion leaves out, among the columns in their ranges `spans`."""
    starts, columns = far.near_pairs(cloud, rows, spans, plan.near)
    entries = near_1d.entries if hats.dim == 1 else near_2d.entries
    values, sizes = entries(hats, plan.s, plan.accuracy, rows, starts, columns)
    return NearField(np.repeat(rows, np.diff(starts)), columns, values, np.finfo(float).eps * sizes)
