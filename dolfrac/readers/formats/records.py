"""Pieces that the readers share."""

import codecs
import re
from collections.abc import Callable, Iterator

import numpy as np

from dolfrac.core.parallel import Array

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def strip_bom(content: bytes) -> bytes:
    """Text that has a byte-order mark as plain UTF-8; anything else as it is."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content[len(mark) :] if mark == codecs.BOM_UTF8 else content.decode(encoding).encode()
    return content


def line_fed(content: bytes) -> bytes:
    """Text in which a carriage return alone ends lines, with line feeds; anything else as it is."""
    if b"\0" in content or not re.search(rb"\r(?!\n)", content) or re.search(rb"[\x01-\x08]", content):
        return content
    return re.sub(rb"\r+\n|\r", b"\n", content)


def decoded(content: bytes) -> str:
    """Text in UTF-8, or else in the Windows code page that is its usual alternative."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def runs(flat: Array, key: slice, length: Callable[[Array], int]) -> Iterator[Array]:
    """Split records of varying length into tables of consecutive ones with the same `key` columns.

    `length` gives the length of the record at the start of its argument.
    """
    window = 16
    while len(flat):
        width = length(flat)
        if not 0 < width <= len(flat):
            raise ValueError("it ends in the middle of a cell")
        table = flat[: min(window, len(flat) // width) * width].reshape(-1, width)
        same = (table[:, key] == table[0, key]).all(axis=1)
        count = len(table) if same.all() else int(np.argmin(same))
        yield table[:count]
        flat, window = flat[count * width :], max(16, 4 * count)


def rows_by_value(values: Array) -> dict[int, Array]:
    """The rows that carry each tag."""
    order = np.argsort(values, kind="stable")
    tags, starts = np.unique(values[order], return_index=True)
    return dict(zip(tags.astype(int).tolist(), np.split(order, starts[1:]), strict=False))
