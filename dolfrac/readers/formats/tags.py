"""Tags in formats that store them as ordinary cell data."""

import re
from collections.abc import Sequence

import numpy as np

from dolfrac.core.parallel import Array
from dolfrac.mesh.cells import Block
from dolfrac.readers.formats.tag_sets import Names, TagSet, add_sets

_LIKELY = re.compile(
    r"physical|ref$|material|mat_?id|attribute|entityids|tag|marker|region|domain|block_?id|label", re.IGNORECASE
)
_UNLIKELY = re.compile(r"geometrical|partition|rank|proc|ghost|original|global|^(cell|elem\w*)?_?ids?$", re.IGNORECASE)


def tagged(blocks: Sequence[Block]) -> tuple[list[Block], Names]:
    """Make tags of the blocks' integer data. A plain number reaches the fields whose names are likeliest."""
    ranks: dict[str, int] = {}
    for block in blocks:
        for name, values in block.data.items():
            ranks[name] = max(ranks.get(name, 0), _rank(name, values))
    best = min([1, *ranks.values()])
    result = [Block(b.kind, b.nodes, {}, {name: v.astype(float) for name, v in b.data.items()}) for b in blocks]
    sets = [
        TagSet(name, block, values.astype(np.int64), ranks[name] == best)
        for block, original in zip(result, blocks, strict=True)
        for name, values in original.data.items()
        if ranks[name] < 3
    ]
    names: Names = {}
    add_sets(names, sets)
    return result, names


def _rank(name: str, values: Array) -> int:
    """0 for likely tags, 1 for other integers, 2 for bookkeeping, and 3 for what cannot be tags."""
    is_likely = bool(_LIKELY.search(name))
    if values.dtype.kind not in "iub":
        return 0 if is_likely and (np.abs(values) < 2**31).all() and (values == np.rint(values)).all() else 3
    return 2 if _UNLIKELY.search(name) else 0 if is_likely else 1
