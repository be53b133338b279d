"""XDMF, with its data inline, in HDF5 or in raw files.

DOLFINx's reader needs the grid's name and uncompressed HDF5; meshio's refuses files with several grids,
which is how DOLFINx writes tags and functions.
"""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfrac.domains.cells import Block, RawMesh, reordered
from dolfrac.domains.formats.records import decoded, runs
from dolfrac.domains.formats.source import Source
from dolfrac.domains.formats.tags import labelled
from dolfrac.parallel import Array

_TOPOLOGIES = {
    "polyvertex": ("point", 1),
    "polyline": ("interval", 2),
    "edge": ("interval", 3),
    "triangle": ("triangle", 3),
    "tri": ("triangle", 3),
    "quadrilateral": ("quadrilateral", 4),
    "quad": ("quadrilateral", 4),
    "tetrahedron": ("tetrahedron", 4),
    "tet": ("tetrahedron", 4),
    "hexahedron": ("hexahedron", 8),
    "hex": ("hexahedron", 8),
    "wedge": ("prism", 6),
    "pyramid": ("pyramid", 5),
}
_MIXED = {1: "polyvertex", 2: "polyline", 4: "tri", 5: "quad", 6: "tet", 7: "pyramid", 8: "wedge", 9: "hex"}
_MIXED |= {34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8", 38: "tet_10", 48: "hex_20", 50: "hex_27"}


def read(source: Source) -> RawMesh:
    """The first mesh in the file, and the data files that it uses."""
    path, content = source.path, source.content
    root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", decoded(content)))
    items = _Items(path.parent)
    grids = [grid for grid in root.iter("Grid") if grid.get("GridType", "Uniform") == "Uniform"]
    geometries = [geometry for grid in grids if (geometry := grid.find("Geometry")) is not None]
    if not geometries:
        raise ValueError("it has no grid with a geometry")
    points = items.points(geometries[0])
    blocks: list[Block] = []
    mesh: list[Block] = []
    data = {}
    for grid in grids:
        geometry, topology = grid.find("Geometry"), grid.find("Topology")
        if geometry not in (None, geometries[0]) and not np.array_equal(items.points(geometry), points):
            raise ValueError("it holds several different meshes; save the one to solve on alone")
        own = mesh if topology is None else items.cells(topology)  # without one, it includes the mesh's
        mesh = mesh or own
        fields = {}
        for attribute in grid.findall("Attribute"):
            values, name = items.values(attribute), attribute.get("Name", "")
            if attribute.get("Center", "Node") == "Node" and values.size == len(points):
                data[name] = values.ravel()
            elif attribute.get("Center") == "Cell" and values.size == sum(len(block.nodes) for block in own):
                fields[name] = np.split(values.ravel(), np.cumsum([len(block.nodes) for block in own])[:-1])
        blocks += labelled(own, fields)
    names = {}
    for information in root.iter("Information"):  # meshio keeps gmsh's names here
        if (information.text or "").strip().startswith("<main"):
            for entry in ElementTree.fromstring(information.text or "").iter("map"):
                names[int(entry.get("dim", 0)), entry.get("key", "")] = int(entry.text or 0)
    source.files += items.files
    return RawMesh(points, blocks, names, data)


class _Items:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.files: list[Path] = []

    def values(self, parent: Element) -> Array:
        return np.column_stack([self._item(item) for item in parent.findall("DataItem")])

    def _item(self, item: Element) -> Array:
        text, storage = (item.text or "").strip(), item.get("Format", "XML")
        count = int(np.prod([int(word) for word in item.attrib["Dimensions"].split()]))
        kind = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}.get(
            item.get("NumberType") or item.get("DataType", "")
        )
        if storage == "XML":
            values = np.fromstring(text, sep=" ").astype(np.int64 if kind else float)
        elif storage == "HDF":
            import h5py

            name, _, dataset = text.rpartition(":")
            with h5py.File(self._file(name), "r") as file:
                values = file[dataset][()]
        else:
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            dtype = f"{order}{kind or 'f'}{item.get('Precision', 4)}"
            values = np.fromfile(self._file(text), dtype, count, offset=int(item.get("Seek", 0)))
        if values.size != count:
            raise ValueError(f"a data item announces {count} numbers but has {values.size}")
        return values.ravel()

    def _file(self, name: str) -> Path:
        path = self.folder / name
        if not path.is_file():  # written with a path that held on another machine
            path = self.folder / re.split(r"[\\/]", name)[-1]
        if not path.is_file():
            raise ValueError(f"its data file {name!r} is missing; keep the two files together")
        self.files.append(path)
        return path

    def points(self, geometry: Element) -> Array:
        layout = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
        return self.values(geometry).reshape(-1, len(layout.replace("_", ""))).astype(float)

    def cells(self, topology: Element) -> list[Block]:
        name = (topology.get("TopologyType") or topology.get("Type", "")).lower()
        if name != "mixed":
            kind, count = _cell(name)
            cells = self.values(topology).reshape(-1, int(topology.get("NodesPerElement", count)))
            cells = cells.astype(np.int64) - int(topology.get("BaseOffset", 0))
            return [Block(kind, reordered(kind, cells, "vtk"))]

        def cell(record: Array) -> tuple[str, int]:
            return _cell(_MIXED.get(record[0], f"type {record[0]}"))

        # Points and lines have their number of nodes after their type.
        flat = self.values(topology).ravel().astype(np.int64)
        tables = runs(flat, slice(0, 1), lambda record: 1 + (record[0] < 3) + cell(record)[1])
        typed = ((*cell(table[0]), table) for table in tables)
        return [Block(kind, reordered(kind, table[:, -count:], "vtk")) for kind, count, table in typed]


def _cell(name: str) -> tuple[str, int]:
    family, _, count = name.partition("_")
    if family not in _TOPOLOGIES:
        raise ValueError(f"its cells ({name}) are not supported")
    kind, default = _TOPOLOGIES[family]
    return kind, int(count or default)
