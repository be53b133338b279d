"""The XML files of legacy DOLFIN. Its domain markers are tags, and so are functions on cells in files beside it."""

import glob
from xml.etree import ElementTree

import numpy as np

from dolfrac.core.parallel import Array
from dolfrac.mesh.cells import DIMENSION, Block, RawMesh, facets
from dolfrac.readers.formats.source import Source, UnsupportedError
from dolfrac.readers.formats.tags import tagged


def read(source: Source) -> RawMesh:
    mesh = next(ElementTree.fromstring(source.text.lstrip()).iter("mesh"), None)
    if mesh is None:
        raise UnsupportedError("it has no <mesh>, as DOLFIN's XML meshes do. Give the file that holds the cells")
    kind = mesh.attrib["celltype"]
    if kind not in ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"):
        raise UnsupportedError(f"its cell type '{kind}' is not supported")
    points = _listed(mesh.find("vertices"), list("xyz"[: int(mesh.attrib["dim"])]), float)
    cells = Block(kind, _listed(mesh.find("cells"), [f"v{k}" for k in range(facets(kind).max() + 1)], int))
    blocks = [cells]
    for markers in mesh.iterfind("domains/mesh_value_collection"):
        rows, local, values = _columns(markers, ["cell_index", "local_entity", "value"], int).T
        if int(markers.attrib["dim"]) == cells.dim:
            blocks.append(Block(kind, cells.nodes[rows], {}, {"domains": values}))
        elif int(markers.attrib["dim"]) == cells.dim - 1 and kind in ("triangle", "tetrahedron"):
            sides = np.take_along_axis(np.sort(cells.nodes[rows], axis=1), facets(kind)[local], axis=1)
            blocks.append(Block("interval" if cells.dim == 2 else "triangle", sides, {}, {"domains": values}))
    stem = source.name.rpartition(".")[0]
    for path in sorted(source.path.parent.glob(f"{glob.escape(stem)}_*.xml*")):
        if path.is_file() and path.name.endswith((".xml", ".xml.gz")):
            values = _cell_function(source.companion(path.name), cells)
            cells.data.update({} if values is None else {path.name[len(stem) + 1 :].rpartition(".xml")[0]: values})
    return RawMesh(points, *tagged(blocks))


def _columns(parent: ElementTree.Element, keys: list[str], number: type) -> Array:
    table = np.array([[child.attrib[key] for key in keys] for child in parent], dtype=str)
    return table.reshape(-1, len(keys)).astype(number)


def _listed(parent: ElementTree.Element | None, keys: list[str], number: type) -> Array:
    if parent is None:
        raise ValueError("it lacks its vertices or cells")
    indices = _columns(parent, ["index"], int)[:, 0]
    if not np.array_equal(np.sort(indices), np.arange(int(parent.attrib["size"]))):
        raise ValueError(f"its <{parent.tag}> does not have the entries that it announces")
    return _columns(parent, keys, number)[np.argsort(indices)]


def _cell_function(source: Source, cells: Block) -> Array | None:
    """The values of a file that has one for each cell. Any other file that shares the name's start is not ours."""
    if b"<mesh_function" not in source.content[:2000]:
        return None
    function = next(ElementTree.fromstring(source.text.lstrip()).iter("mesh_function"))
    values = function.find("mesh_value_collection")
    values = function if values is None else values
    if values.get("dim") != str(DIMENSION[cells.kind]) or len(values) != len(cells.nodes):
        return None
    rows = _columns(values, ["index" if values is function else "cell_index"], int)[:, 0]
    numbers = _columns(values, ["value"], float)[np.argsort(rows), 0] if values.get("type") != "bool" else None
    return numbers if numbers is None or values.get("type") in ("double", "float") else numbers.astype(np.int64)
