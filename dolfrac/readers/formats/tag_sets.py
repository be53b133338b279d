"""Tags that a name reaches but no number: named groups, and the tags of files that have several sets of them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfrac.core.parallel import Array
from dolfrac.mesh.attachments import UNNUMBERED
from dolfrac.mesh.cells import Block
from dolfrac.readers.formats.records import rows_by_value

type Names = dict[tuple[int, str], int]

_MOST_VALUES = 1000  # integer data with more different values are a numbering, unless they are the only tags


@dataclass(frozen=True)
class TagSet:
    """A value for each cell of a block. A plain number reaches only the sets that are `preferred`."""

    name: str
    block: Block
    values: Array
    preferred: bool = True


def add_named(names: Names, name: str, block: Block, rows: Array) -> None:
    """Add rows of the block to the tag of that name."""
    if len(rows):
        _add(block, names.setdefault((block.dim, name), UNNUMBERED + len(names)), rows)


def named_numbers(blocks: Sequence[Block], labels: Iterable[tuple[int, str, int]]) -> Names:
    """The names for triples of dimension, name and number. A name of several numbers means them all."""
    numbers = defaultdict(set)
    for dim, name, number in labels:
        numbers[dim, name].add(number)
    names = {key: min(own) for key, own in numbers.items() if len(own) == 1}
    for (dim, name), own in numbers.items():
        for block in blocks if len(own) > 1 else ():
            for number in own & block.tags.keys() if block.dim == dim else ():
                add_named(names, name, block, block.tags[number])
    return names


def add_sets(names: Names, sets: Sequence[TagSet]) -> None:
    """Name each tag as `set:number`. It keeps its plain number too, if no other set of its dimension has that."""
    groups = [(own, rows_by_value(own.values)) for own in sets if own.preferred or _has_few_values(own)]
    owners = defaultdict(set)
    for own, rows in groups:
        for number in rows if own.preferred else ():
            owners[own.block.dim, number].add(own.name)
    for own, rows in groups:
        for number, tagged in rows.items():
            if owners[own.block.dim, number] == {own.name}:
                _add(own.block, number, tagged)
                names[own.block.dim, f"{own.name}:{number}"] = number
            else:
                add_named(names, f"{own.name}:{number}", own.block, tagged)


def _has_few_values(own: TagSet) -> bool:
    return len(np.unique(own.values)) <= _MOST_VALUES


def _add(block: Block, number: int, rows: Array) -> None:
    block.tags[number] = np.union1d(block.tags[number], rows) if number in block.tags else rows
