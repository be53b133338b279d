"""VTK's grids, read in a process of their own, and their cells as blocks."""

import pickle
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dolfrac.core import checks, scripts
from dolfrac.core.parallel import Array
from dolfrac.mesh.cells import Block, reordered
from dolfrac.readers.formats import polygons, steps
from dolfrac.readers.formats.node_order import untangled
from dolfrac.readers.formats.source import Source, UnsupportedError

_TYPES = {
    "point": (1,),
    "interval": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27, 37),
}
_KINDS = {number: kind for kind, numbers in _TYPES.items() for number in numbers}
_CHAINS = {2: 1, 4: 2, 6: 3}  # the nodes of a link in poly-vertices, poly-lines and strips
_ALIGNED = {8: "quadrilateral", 11: "hexahedron"}  # pixels and voxels have DOLFINx's order
_POLYGON, _EMPTY = 7, 0
_WITHOUT_BUBBLES = {("triangle", 7): 6, ("tetrahedron", 15): 10, ("prism", 21): 15, ("pyramid", 19): 14}
_OTHERS = {15: "pentagonal prisms", 16: "hexagonal prisms", 30: "quadratic-linear quadrilaterals"}
_OTHERS |= {31: "quadratic-linear wedges", 33: "hexahedra with 24 nodes", 36: "quadratic polygons"}
_OTHERS |= {41: "convex point sets", 42: "polyhedra"} | dict.fromkeys(range(75, 82), "Bezier cells")
_ABSENT_CELL, _HIDDEN_POINT = 1 | 8 | 32, 2  # ghost flags: a copy of another piece's cell, refined, or hidden
_BYTES_A_CELL = 600
_BOOKKEEPING = ("vtk", "HigherOrderDegrees")


@dataclass(frozen=True)
class Grid:
    """An unstructured grid. `name` and `number` are those of its block; `labels` is its field data."""

    name: str
    number: int | None
    points: Array
    types: Array
    offsets: Array
    connectivity: Array
    node_data: dict[str, Array]
    cell_data: dict[str, Array]
    labels: dict[str, Array]
    is_side_set: bool = False


def load(source: Source, files: list[tuple[Path, str]]) -> list[list[Grid]]:
    """The grids of each file, which comes with the name of its form. A series gives its last step."""
    target = source.scratch() / "grids.pickle"
    job = [(str(path), form) for path, form in files], str(target), checks.memory() / _BYTES_A_CELL
    status, reason = scripts.run(Path(__file__).with_name("run_vtk.py"), job)
    if status == scripts.REFUSED and reason.startswith("it holds"):
        raise UnsupportedError(reason)
    if re.match(r"ImportError|ModuleNotFoundError|.*([Uu]nsupported|not supported)", reason):
        raise UnsupportedError(f"VTK's reader stops: {reason.rstrip('.')}. Check dolfrac info, or convert it to .msh")
    if status:
        raise ValueError(f"VTK's reader stops: {reason}")
    results = pickle.loads(target.read_bytes())
    for _, count in results:
        steps.note(source.warnings, count)
    return [[Grid(**_unpacked(grid)) for grid in grids] for grids, _ in results]


def _unpacked(value: object) -> Any:
    """A grid or a part of one, with arrays in place of the script's triples of bytes, type code and shape."""
    if isinstance(value, dict):
        return {name: _unpacked(own) for name, own in value.items()}
    return np.frombuffer(value[0], value[1]).reshape(value[2]) if isinstance(value, tuple) else value


def scalars(arrays: dict[str, Array], count: int) -> dict[str, Array]:
    """The fields that have one value for each of `count` nodes or cells."""
    if any(len(values) != count for values in arrays.values()):
        raise ValueError("one of its fields does not have a value for each node or cell")
    return {name: values for name, values in arrays.items() if values.ndim == 1 and not name.startswith(_BOOKKEEPING)}


def blocks(source: Source, grid: Grid, points: Array) -> list[Block]:
    """The cells that are neither ghosts nor hidden, with their fields in the file's own number types."""
    offsets = grid.offsets.astype(np.int64)
    nodes, starts, counts = grid.connectivity.astype(np.int64), offsets[:-1], np.diff(offsets)
    if len(counts) != len(grid.types) or (len(nodes) and not 0 <= nodes.min() <= nodes.max() < len(points)):
        raise ValueError("a cell has no type, or refers to a node that the file does not have")
    types = np.where(grid.cell_data.get("vtkGhostType", np.uint8(0)).astype(int) & _ABSENT_CELL, _EMPTY, grid.types)
    if (flags := grid.node_data.get("vtkGhostType")) is not None:
        types[np.repeat(np.arange(len(counts)), counts)[flags.astype(int)[nodes] & _HIDDEN_POINT > 0]] = _EMPTY
    degrees = grid.cell_data.get("HigherOrderDegrees", np.zeros((len(types), 3)))
    if np.ptp(degrees[types == 70, :2], axis=1).any() or np.ptp(degrees[np.isin(types, (72, 73))], axis=1).any():
        raise UnsupportedError("its Lagrange cells have different degrees along their axes. Export them with one")
    fields, result = scalars(grid.cell_data, len(types)), []
    for number in np.unique(types[types != _EMPTY]).tolist():
        chosen = np.flatnonzero(types == number)
        for rows, table in polygons.tables(nodes, starts[chosen], counts[chosen]):
            for kind, cells, origins in _parts(source, number, points, table, chosen[rows]):
                result.append(Block(kind, cells, {}, {name: values[origins] for name, values in fields.items()}))
    return result


def _parts(source: Source, number: int, points: Array, nodes: Array, rows: Array) -> Iterator[polygons.Part]:
    if number in _ALIGNED:
        yield _ALIGNED[number], nodes, rows
    elif number == _POLYGON:
        yield polygons.pieces(points.astype(float), nodes, rows)
    elif number in _CHAINS:
        yield polygons.chain(nodes, rows, _CHAINS[number])
    elif number in _KINDS:
        kind, count = _KINDS[number], nodes.shape[1]
        if kept := _WITHOUT_BUBBLES.get((kind, count)):
            source.warnings.append(f"Each {kind} with {count} nodes is read as the quadratic one with {kept}.")
        yield kind, untangled(kind, reordered(kind, nodes[:, :kept], "vtk"), points), rows
    else:
        raise UnsupportedError(
            f"it has {_OTHERS.get(number, 'cells')} of VTK's type {number}, which are not supported. "
            "Cut them into triangles or tetrahedra, as ParaView's Tetrahedralize does"
        )
