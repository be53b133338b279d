"""An Abaqus input file as a sequence of keywords, each with its parameters and data lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfrac.core.parallel import Array
from dolfrac.readers.formats import decks
from dolfrac.readers.formats.source import Source, UnsupportedError

_COMMENT = r"\n[ \t]*\*\*.*"
# After a final comma, a keyword's line goes on if more parameters follow.
_REST = r"(?:.*,[ \t]*\n(?=[ \t]*(?i:[a-z][a-z ]*=|(?:generate|internal|unsorted)\b)))*.*"
_INCLUDE = rf"\n[ \t]*\*[ \t]*(?i:include)\b({_REST})"
_FIELD = r'(?:"[^"]*"|[^,\n])+'


@dataclass(frozen=True)
class Keyword:
    """`name` is in upper case, as are the keys of `parameters`, which also have no blanks."""

    name: str
    parameters: dict[str, str]
    data: str

    def __getitem__(self, parameter: str) -> str:
        if not self.parameters.get(parameter):
            raise ValueError(f"a *{self.name} has no {parameter}=")
        return self.parameters[parameter]

    def lines(self) -> list[list[str]]:
        """The fields of each data line."""
        lines = ([_bare(word) for word in re.findall(_FIELD, line)] for line in self.data.split("\n"))
        return [words for words in (list(filter(None, line)) for line in lines) if words]

    def numbers(self, dtype: type = float) -> tuple[Array, Array]:
        """The numbers of the data lines, and how many each holds. An empty field is zero."""
        if "<" in self.data:
            raise UnsupportedError(
                f"*{self.name} takes values from *PARAMETER, which is not evaluated. "
                "Read the .pes file that Abaqus makes of it, renamed to .inp"
            )
        return decks.numbers(re.sub(r"\n[ \t]*,(?=.*\d)", "\n0,", re.sub(r",[ \t]*(?=,.*\d)", ",0", self.data)), dtype)

    def table(self, width: int) -> Array:
        return decks.table(*self.numbers(), width)

    def records(self, width: int) -> Array:
        """Rows of that many integers. A row may take several lines, or have more entries, which are dropped."""
        values, counts = self.numbers(np.int64)
        if (counts >= width).all():
            return decks.table(values, counts, width)
        if len(values) % width == 0 and (np.cumsum(counts) % width == 0).sum() == len(values) // width:
            return values.reshape(-1, width)
        values, counts = decks.numbers(re.sub(r",\s*\n", ",", self.data), np.int64)
        if counts.max() >= 2 * width:
            raise UnsupportedError(
                f"an element of TYPE={self['TYPE']} has {counts.max() - 1} nodes, and not {width - 1}. "
                "If it comes from gmsh, set Mesh.SecondOrderIncomplete = 1, or save it as .msh"
            )
        if counts.min() < min(width, 22):  # a brick of 27 nodes may stop after 21
            raise ValueError(f"an element of TYPE={self['TYPE']} does not have {width - 1} nodes")
        return decks.table(values, counts, width)


def keywords(source: Source) -> Iterator[Keyword]:
    text = decks.expanded(
        (source,), _COMMENT, _INCLUDE, lambda line: Keyword("INCLUDE", _parameters(line[1]), "")["INPUT"]
    )
    pieces = re.split(rf"\n[ \t]*\*({_REST})", text)
    for line, data in zip(pieces[1::2], pieces[2::2], strict=True):
        name, _, rest = line.partition(",")
        name, parameters = " ".join(name.upper().split()), _parameters(rest)
        if name in ("NODE", "ELEMENT", "NSET", "ELSET") and "INPUT" in parameters:
            data = re.sub(_COMMENT, "", "\n" + decks.referred((source,), parameters["INPUT"]).text) + data
        yield Keyword(name, parameters, data)


def _parameters(line: str) -> dict[str, str]:
    pairs = (word.partition("=") for word in re.findall(_FIELD, line))
    return {"".join(key.upper().split()): _bare(value) for key, _, value in pairs}


def _bare(word: str) -> str:
    return word.strip().replace('"', "")
