"""Fields that a file gives cell by cell at the nodes, so that they may jump from one cell to the next."""

from collections.abc import Sequence

import numpy as np

from dolfrac.core.parallel import Array
from dolfrac.mesh.cells import Block

_ROUNDING = 1e-12


def add_cellwise(name: str, parts: Sequence[tuple[Block, Array]], count: int, data: dict[str, Array]) -> None:
    """Store a field that has a value for each entry of each block's `nodes`, or NaN. The mesh has `count` nodes.

    A continuous one joins the nodal fields `data`, and one that is constant on each cell joins the blocks' data.
    Any other cannot be kept exactly, so it gets a name that says what is left of it.
    """
    known = [(block.nodes[~np.isnan(values)], values[~np.isnan(values)]) for block, values in parts]
    tolerance = _ROUNDING * max((np.abs(values).max(initial=0) for _, values in known), default=0)
    nodal = np.full(count, np.nan)
    for nodes, values in known:
        nodal[nodes] = values
    constant = not any((np.ptp(values, axis=1) > tolerance).any() for _, values in parts)
    continuous = all((np.abs(nodal[nodes] - values) <= tolerance).all() for nodes, values in known)
    if continuous and not constant:
        data[name] = nodal
        return
    for block, values in parts:
        block.data[name if constant else f"{name} (cell means)"] = values.mean(axis=1)
