"""Gmsh's formats 2.2, 4.0 and 4.1, as text or binary.

The gmsh library is not used, because it needs OpenGL and runs as a script any file that it does not
recognise. meshio is not used, because it fails on files saved with Mesh.SaveAll.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dolfrac.domains.cells import Block, RawMesh, reordered
from dolfrac.domains.formats.records import decoded, rows_by_value, runs
from dolfrac.domains.formats.source import Source
from dolfrac.parallel import Array

# Gmsh's element type: number of nodes
_KINDS = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 39: 12, 36: 16, 37: 25, 38: 36},
    "tetrahedron": {4: 4, 11: 10, 137: 16, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 17: 20, 12: 27, 99: 32, 92: 64, 93: 125},
    "prism": {6: 6, 18: 15, 13: 18, 90: 40},
    "pyramid": {7: 5, 19: 13, 14: 14, 118: 30},
}
_TYPES = {number: (kind, count) for kind, types in _KINDS.items() for number, count in types.items()}

type _Elements = tuple[int, Array, Array, dict[int, Array]]  # type, element tags, node tags, groups


class _Section:
    """The numbers of one section, taken in turn."""

    def __init__(self, body: bytes, order: str | None, size: int = 8) -> None:
        self.body, self.order, self.size, self.at = body, order, size, 0
        self._words: Array | None = None

    def line(self) -> bytes:
        """A line of text, from before any number is taken."""
        line, _, self.body = self.body.partition(b"\n")
        return line.strip()

    def take(self, kind: str, count: int | None = 1) -> Array:
        """`count` numbers, or all that are left: "i" for int, "u" for size_t, "f" for double."""
        if self.order is None:
            if self._words is None:
                self._words = np.fromstring(self.body, sep=" ")
            found = self._words[self.at :][:count]
            self.at += len(found)
        else:
            dtype = np.dtype(f"{self.order}{kind}{ {'i': 4, 'u': self.size, 'f': 8}[kind] }")
            found = np.frombuffer(self.body, dtype, (len(self.body) - self.at) // dtype.itemsize, self.at)[:count]
            self.at += found.nbytes
        if count is not None and len(found) != count:
            raise ValueError("a section has fewer numbers than it announces")
        return found.astype(float if kind == "f" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind)[0])

    def table(self, count: int, width: int) -> tuple[Array, Array]:
        """Rows of an int and `width` doubles."""
        if self.order is None:
            rows = self.take("f", count * (1 + width)).reshape(count, 1 + width)
            return rows[:, 0].astype(np.int64), rows[:, 1:]
        dtype = np.dtype([("tag", f"{self.order}i4"), ("values", f"{self.order}f8", (width,))])
        records = np.frombuffer(self.body, dtype, count, self.at)
        self.at += records.nbytes
        return records["tag"].astype(np.int64), records["values"].astype(float)


def version(content: bytes) -> str | None:
    """The format version, or None if this is no gmsh mesh."""
    found = re.search(rb"\$MeshFormat\s+([0-9.]+)", content[:100_000])
    return found[1].decode() if found else None


def read(source: Source) -> RawMesh:
    return parse(source.content)


def parse(content: bytes) -> RawMesh:
    bodies = _split(content)
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in bodies:
            raise ValueError(f"it has no ${name} section on lines of its own")
    header, _, rest = bodies["MeshFormat"][0].strip(b" \r\n").partition(b"\n")
    number, binary, size = header.split()
    order = None if binary == b"0" else "<" if rest.startswith(b"\1") else ">"
    sections = {name: [_Section(body, order, int(size)) for body in found] for name, found in bodies.items()}
    if number.startswith(b"2"):
        nodes = sections["Nodes"][0]
        node_tags, points = nodes.table(int(nodes.line()), 3)
        elements = list(_elements_2(sections["Elements"][0]))
    else:
        old = float(number) == 4  # 4.0 has shorter headers, with the entity before its dimension, and ints for tags
        node_tags, points = _nodes_4(sections["Nodes"][0], old)
        groups = _entities_4(sections["Entities"][0], old) if "Entities" in sections else {}
        elements = list(_elements_4(sections["Elements"][0], groups, old))

    sorter = np.argsort(node_tags)
    if (np.diff(node_tags[sorter]) == 0).any():
        raise ValueError("two nodes have the same number")
    cell_fields = dict(_fields(sections.get("ElementData", [])))
    blocks = []
    for element_type, element_tags, connectivity, tags in elements:
        places = np.searchsorted(node_tags, connectivity, sorter=sorter).clip(max=len(sorter) - 1)
        if (node_tags[sorter[places]] != connectivity).any():
            raise ValueError("a cell refers to a node that the file does not have")
        kind = _TYPES[element_type][0]
        data = {name: _looked_up(field, element_tags) for name, field in cell_fields.items()}
        blocks.append(Block(kind, reordered(kind, sorter[places], "gmsh"), tags, data))
    names = re.findall(r'(\d+)\s+(\d+)\s+"(.*)"', decoded(b"".join(bodies.get("PhysicalNames", []))))
    data = {name: _looked_up(field, node_tags) for name, field in _fields(sections.get("NodeData", []))}
    return RawMesh(points, blocks, {(int(dim), name): int(tag) for dim, tag, name in names}, data)


def _split(content: bytes) -> dict[str, list[bytes]]:
    bodies, at = defaultdict(list), 0
    start = re.compile(rb"\$(\w+)[ \t\r]*\n")
    while found := start.search(content, at):
        end = content.find(b"$End" + found[1], found.end())
        if end < 0:
            raise ValueError(f"it ends inside its ${found[1].decode()} section")
        bodies[found[1].decode()].append(content[found.end() : end])
        at = end + len(b"$End")
    return dict(bodies)


def _node_count(element_type: int) -> int:
    if element_type not in _TYPES:
        raise ValueError(f"it has cells of gmsh's type {element_type}; cells of order 1 to 3 are supported")
    return _TYPES[element_type][1]


def _elements_2(section: _Section) -> Iterator[_Elements]:
    expected = int(section.line())
    flat = section.take("i", None)
    if section.order is None:  # tag, type, number of labels, labels, nodes
        tables = runs(flat, slice(1, 3), lambda r: 3 + r[2] + _node_count(r[1]))
        parts = [(t[0, 1], t[0, 2], np.delete(t, [1, 2], axis=1)) for t in tables]
    else:  # type, number of elements, number of labels; then for each: tag, labels, nodes
        tables = runs(flat, slice(0, 3), lambda r: 3 + r[1] * (1 + r[2] + _node_count(r[0])))
        parts = [(t[0, 0], t[0, 2], t[:, 3:].reshape(len(t) * t[0, 1], -1)) for t in tables]
    if sum(len(rows) for _, _, rows in parts) != expected:
        raise ValueError(f"it announces {expected} elements but has another number")
    for element_type, labels, rows in parts:
        groups = rows_by_value(rows[:, 1]) if labels else {}
        groups.pop(0, None)
        yield int(element_type), rows[:, 0], rows[:, 1 + labels :], groups


def _entities_4(section: _Section, old: bool) -> dict[tuple[int, int], Array]:
    groups = {}
    for dim, count in enumerate(section.take("u", 4)):
        for _ in range(count):
            tag = section.one("i")
            section.take("f", 6 if dim or old else 3)
            groups[dim, tag] = np.abs(section.take("i", section.one("u")))
            if dim:
                section.take("i", section.one("u"))
    return groups


def _nodes_4(section: _Section, old: bool) -> tuple[Array, Array]:
    tags, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(section.take("u", 2 if old else 4)[0]):
        header, count = section.take("i", 3), section.one("u")
        width = 3 + header[int(old)] * header[2]  # parametric nodes have a coordinate more for each dimension
        if old:
            own, coordinates = section.table(count, width)
        else:
            own, coordinates = section.take("u", count), section.take("f", count * width).reshape(count, width)
        tags.append(own)
        points.append(coordinates[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(section: _Section, groups: dict[tuple[int, int], Array], old: bool) -> Iterator[_Elements]:
    for _ in range(section.take("u", 2 if old else 4)[0]):
        (dim, entity, element_type), count = section.take("i", 3), section.one("u")
        width = 1 + _node_count(element_type)
        rows = section.take("i" if old else "u", count * width).reshape(count, width)
        tags = {int(tag): np.arange(count) for tag in groups.get((entity, dim) if old else (dim, entity), ())}
        yield int(element_type), rows[:, 0], rows[:, 1:], tags


def _fields(sections: list[_Section]) -> Iterator[tuple[str, tuple[Array, Array]]]:
    """The scalar fields, as tags and values. Of several time steps, the last comes last."""
    for section in sections:
        strings, _, integers = ([section.line() for _ in range(int(section.line()))] for _ in range(3))
        if strings and int(integers[1]) == 1 and int(integers[2]):
            tags, values = section.table(int(integers[2]), 1)
            order = np.argsort(tags)
            yield decoded(strings[0]).strip('"'), (tags[order], values[order, 0])


def _looked_up(field: tuple[Array, Array], wanted: Array) -> Array:
    tags, values = field
    places = np.searchsorted(tags, wanted).clip(max=len(tags) - 1)
    return np.where(tags[places] == wanted, values[places], np.nan)
