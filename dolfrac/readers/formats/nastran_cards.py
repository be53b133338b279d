"""Nastran's bulk data as cards with numbered fields, whichever of the three field formats each line has."""

import re

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dolfrac.core.parallel import Array
from dolfrac.readers.formats import decks
from dolfrac.readers.formats.source import Source, UnsupportedError

_COMMENT = r"[$\n](?:(?<=\$)|//|#).*"  # from $ on, and lines that start with // or #
_INCLUDE = r"""\n[ \t]*(?i:include)\b[ \t,]*(?:'([^']*)'|"([^"]*)"|(\S+)).*"""
_WIDEST = 40  # characters of a free field
_BLANK = ord(" ")
_REPLICATION = "replication (= and * in place of values) is not read. Write every card out, as ECHO=PUNCH does"


def bulk_data(source: Source) -> str:
    """The text between BEGIN BULK and ENDDATA, in upper case. A file may also hold bulk data alone."""
    text = decks.expanded((source,), _COMMENT, _INCLUDE, _included_name).upper()
    if part := re.search(r"\n *(BEGIN\b(?! +BULK *(?:\n|$)).*)", text):
        raise UnsupportedError(
            f"'{part[1].strip()}' starts a superelement or another separate model, which is not read. "
            "Export the mesh as one section of bulk data"
        )
    begin = re.search(r"\n *BEGIN +BULK", text)
    start = begin or re.search(r"\n *CEND\b", text)
    text, *rest = re.split(r"\n *ENDDATA", text[start.end() if start else 0 :], maxsplit=1)
    if begin and not rest:
        raise ValueError("it has BEGIN BULK but no ENDDATA, which ends the bulk data")
    if rest and re.search(r"\n(GRID|CTRIA|CQUAD|CTETRA|CPENTA|CHEXA)", rest[0]):
        source.warnings.append("The grid points and elements after the first ENDDATA are left out, as in Nastran.")
    return text


def _included_name(line: re.Match[str]) -> str:
    return "".join(piece.strip() for piece in (line[1] or line[2] or line[3] or "").split("\n"))


class Cards:
    """A card is known by its first line. Its fields count from 0 after the name, and skip continuation marks."""

    def __init__(self, text: str) -> None:
        text = re.sub(r"\n\s*(?=\n)", "", "\n" + text.expandtabs(8) + "\n")
        self._bytes = np.frombuffer(text.encode("ascii", "replace") + b" " * 2 * _WIDEST, dtype=np.uint8)
        ends = np.flatnonzero(self._bytes == ord("\n"))
        self._starts, self._stops = ends[:-1] + 1, ends[1:]
        self._commas = np.append(np.flatnonzero(self._bytes == ord(",")), len(self._bytes))
        self._first_comma = np.searchsorted(self._commas, self._starts)
        self._comma_counts = np.searchsorted(self._commas, self._stops) - self._first_comma
        first_stops = np.minimum(self._commas[self._first_comma], self._stops)
        self._is_free = (self._comma_counts > 0) & (first_stops - self._starts < 16)
        heads = _words(self._cut(self._starts, np.where(self._is_free, first_stops, self._clipped(8))))
        self._is_large = np.char.startswith(heads, b"*") | np.char.endswith(heads, b"*")
        self._widths = np.where(self._is_large, 4, 8)

        # A free line may run on with data where the continuation mark would be.
        lines = np.arange(len(heads))
        marks = _words(self._field(lines, self._widths, 8))
        runs_on = self._is_free & np.isin(marks.astype("S1"), list(np.frombuffer(b"0123456789.-", "S1")))
        overlong = np.flatnonzero(self._is_free & ~runs_on & (self._comma_counts > self._widths + 1))
        beyond = _words(
            self._cut(self._commas[self._first_comma[overlong] + self._widths[overlong] + 1], self._stops[overlong])
        )
        overlong = overlong[np.char.strip(beyond, b", ") != b""]
        self._widths = np.where(runs_on, self._comma_counts, self._widths)
        self._first_field = np.append(0, np.cumsum(self._widths))

        begins = ~np.isin(heads.astype("S1"), [b"", b"+", b"*", b"="])
        self._cards = np.append(np.flatnonzero(begins), len(heads))
        kinds, self._kinds = np.unique(np.char.rstrip(heads[begins], b"* "), return_inverse=True)
        self.names: list[str] = [kind.decode() for kind in kinds]

        labels, marks = (np.char.lstrip(words, b"+* ") for words in (heads, marks))
        strays = np.flatnonzero(~begins & (labels != b"") & (labels != np.roll(marks, 1)))
        interrupted = np.flatnonzero(np.isin(marks, labels[strays]) & (marks != np.roll(labels, -1)))
        self._unread_lines = {  # they matter only in the cards that are asked for
            _REPLICATION: np.flatnonzero(np.char.startswith(heads, b"=")),
            "a continuation line does not follow its card. Sort the bulk data": interrupted,
            "a line goes on after its continuation field. Break it there": overlong,
        }

    def named(self, name: str) -> Array:
        """The numbers of the cards with this name."""
        cards = np.flatnonzero(self._kinds == self.names.index(name)) if name in self.names else np.zeros(0, int)
        for reason, lines in self._unread_lines.items():
            if np.isin(np.searchsorted(self._cards, lines, side="right") - 1, cards).any():
                raise UnsupportedError(f"in its {name} cards, {reason}")
        return cards

    def integers(self, cards: Array, field: int, blank: int = 0) -> Array:
        return self._numbers(cards, field, np.int64, blank)

    def reals(self, cards: Array, fields: range) -> Array:
        return np.column_stack([self._numbers(cards, field, float, 0) for field in fields])

    def _numbers(self, cards: Array, field: int, dtype: type, blank: int) -> Array:
        values: Array = np.full(len(cards), blank, dtype=dtype)
        wanted = self._first_field[self._cards[cards]] + field
        present = np.flatnonzero(wanted < self._first_field[self._cards[cards + 1]])
        lines = np.searchsorted(self._first_field, wanted[present], side="right") - 1
        characters = self._field(lines, wanted[present] - self._first_field[lines])
        filled = ((characters > _BLANK) & (characters != ord("+"))).any(axis=1)
        text = characters[filled].tobytes().decode()
        if "=" in text or "*" in text:
            raise UnsupportedError(_REPLICATION)
        if dtype is float:
            text = re.sub(r"[+-](?<=[\d.].)", r"E\g<0>", text)  # 1.5-3 is 0.0015
        found = decks.numbers(text, dtype)[0]
        if len(found) != filled.sum():
            raise ValueError(f"a field of a {self.names[self._kinds[cards[0]]]} card holds two numbers")
        values[present[filled]] = found
        return values

    def _clipped(self, column: int) -> Array:
        return np.minimum(self._starts + column, self._stops)

    def _field(self, lines: Array, places: Array, longest: int = _WIDEST) -> Array:
        """The characters of one field of each line."""
        size = np.where(self._is_large[lines], 16, 8)
        fixed = self._starts[lines] + 8 + size * places
        comma = self._first_comma[lines] + places
        starts = np.where(self._is_free[lines], self._commas.take(comma, mode="clip") + 1, fixed)
        stops = np.where(self._is_free[lines], self._commas.take(comma + 1, mode="clip"), fixed + size)
        stops = np.minimum(stops, self._stops[lines])
        if longest == _WIDEST and (stops - starts > _WIDEST).any():
            raise UnsupportedError(f"a free field has more than {_WIDEST} characters. Shorten it")
        return self._cut(np.minimum(starts, stops), stops, longest)

    def _cut(self, starts: Array, stops: Array, longest: int = _WIDEST) -> Array:
        """A row of characters for each range, which ends in at least one blank."""
        stops = np.minimum(stops, starts + longest)
        width = int((stops - starts).max(initial=0)) + 1
        characters = sliding_window_view(self._bytes, width)[starts]
        characters[np.arange(width) >= (stops - starts)[:, None]] = _BLANK
        return characters


def _words(characters: Array) -> Array:
    return np.char.strip(np.ascontiguousarray(characters).view(f"S{characters.shape[1]}").ravel())
