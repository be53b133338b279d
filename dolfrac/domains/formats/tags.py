"""Tags in formats that store them as ordinary cell data."""

import re
from collections.abc import Mapping, Sequence

from dolfrac.domains.cells import Block
from dolfrac.domains.formats.records import rows_by_value
from dolfrac.parallel import Array

_LIKELY = re.compile(r"physical|ref$|material|attribute|entityids|tag|marker|region|domain", re.IGNORECASE)


def labelled(blocks: Sequence[Block], fields: Mapping[str, Sequence[Array]]) -> list[Block]:
    """Give each block its part of `fields`. The integer field whose name is likeliest supplies the tags."""
    integers = [name for name, parts in fields.items() if all(part.dtype.kind in "iu" for part in parts)]
    integers = [name for name in integers if name != "gmsh:geometrical"]
    source = min(integers, key=lambda name: not _LIKELY.search(name), default=None)
    return [
        Block(
            block.kind,
            block.nodes,
            {} if source is None else rows_by_value(fields[source][k]),
            {name: parts[k].astype(float) for name, parts in fields.items()},
        )
        for k, block in enumerate(blocks)
    ]
