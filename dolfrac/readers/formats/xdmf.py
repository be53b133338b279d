"""XDMF 2 and 3: which grids make the mesh, and their fields and tags.

DOLFINx's reader needs the grid's name and uncompressed HDF5; meshio's refuses files with several grids,
which is how DOLFINx writes tags and functions.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np

from dolfrac.core.parallel import Array
from dolfrac.mesh.cells import Block, RawMesh, fingerprints
from dolfrac.readers.formats import pieces, tag_sets
from dolfrac.readers.formats.source import Source, UnsupportedError
from dolfrac.readers.formats.xdmf_document import Document
from dolfrac.readers.formats.xdmf_grids import Grid, read_grids

_LIKELY = re.compile(r"physical|ref$|material|attribute|entityids|tag|marker|region|domain", re.IGNORECASE)


def read(source: Source) -> RawMesh:
    document = Document(source)
    meshes = [grids for grids in read_grids(document, source.warnings) if grids]
    if not meshes:
        raise UnsupportedError("it has no grid with a topology and a geometry. Save the mesh in it")
    grids = [grid for own in meshes for grid in own]
    points, numbers = _joined(grids)
    data: dict[str, Array] = {}
    for grid, own in zip(grids, numbers, strict=True):
        grid.cells = [(replace(block, nodes=own[block.nodes]), rows) for block, rows in grid.cells]
        for name, values in grid.node_fields.items():
            data.setdefault(name, np.full(len(points), np.nan))[own] = values
    _require_one_mesh(meshes)

    names = _gmsh_names(document)
    tag_sets.add_sets(names, list(_tag_sets(meshes)))
    for grid in grids:
        for block, rows in grid.cells:
            block.data.update({name: values[rows].astype(float) for name, values in grid.cell_fields.items()})
            for name, members in grid.sets.items():
                tag_sets.add_named(names, name, block, np.flatnonzero(np.isin(rows, members)))
    return RawMesh(points, [block for grid in grids for block, _ in grid.cells], names, data)


def _joined(grids: list[Grid]) -> tuple[Array, list[Array]]:
    """All points, and the number there of each grid's. Those of different grids at one place become one."""
    distinct: list[Array] = []
    which = []
    for grid in grids:
        which.append(next((k for k, other in enumerate(distinct) if np.array_equal(grid.points, other)), len(distinct)))
        distinct += [grid.points] * (which[-1] == len(distinct))
    width, sizes = max(own.shape[1] for own in distinct), [len(own) for own in distinct]
    points = np.concatenate([np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own in distinct])
    starts, numbers = np.cumsum([0, *sizes]), np.arange(len(points))
    if len(distinct) > 1:
        edges = [
            Block("interval", block.nodes[:, :2] + starts[k])
            for grid, k in zip(grids, which, strict=True)
            for block, _ in grid.cells
            if block.dim
        ]
        rounding = np.finfo(np.float32 if (points.astype(np.float32) == points).all() else float).eps
        nodes = RawMesh(points, [Block("point", numbers[:, None]), *edges])
        nodes = pieces.joined(nodes, np.repeat(np.arange(len(sizes)), sizes), None, float(rounding))
        points, numbers = nodes.points, nodes.blocks[0].nodes[:, 0]
    return points, [numbers[starts[k] : starts[k + 1]] for k in which]


def _keys(blocks: list[Block]) -> Array:
    return np.concatenate([np.zeros(0, np.uint64), *(fingerprints(block.nodes).sum(axis=1) for block in blocks)])


def _require_one_mesh(meshes: list[list[Grid]]) -> None:
    """Grids outside a collection are one mesh if they have the same points, or add no cells to the first."""
    dim = max((block.dim for own in meshes for grid in own for block, _ in grid.cells), default=0)
    cells = [[block for grid in own for block, _ in grid.cells if block.dim == dim] for own in meshes]
    full = [(own[0], blocks) for own, blocks in zip(meshes, cells, strict=True) if blocks]
    for grid, blocks in full[1:]:
        first, known = full[0]
        if not np.array_equal(grid.points, first.points) and not np.isin(_keys(blocks), _keys(known)).all():
            raise UnsupportedError(
                f"it holds several different meshes, the grids {first.name!r} and {grid.name!r}. Save the one to "
                "solve on alone; or, if they are parts of one domain, put them in a spatial collection"
            )


def _tag_sets(meshes: list[list[Grid]]) -> Iterator[tag_sets.TagSet]:
    """Cell data of one name are one set, unless they mark the same cells twice: then the next is `name#2`."""
    marked: dict[tuple[int, str], list[Block]] = {}
    for grids in meshes:
        labels: dict[tuple[int, str], str] = {}
        for grid in grids:
            for name, preferred in _tag_fields(grid).items():
                for block, rows in grid.cells:
                    label, count = labels.get((block.dim, name), name), 1
                    while (block.dim, name) not in labels and (block.dim, label) in marked:
                        if not np.isin(_keys([block]), _keys(marked[block.dim, label])).any():
                            break
                        label, count = f"{name}#{count + 1}", count + 1
                    labels[block.dim, name] = label
                    marked.setdefault((block.dim, label), []).append(block)
                    yield tag_sets.TagSet(label, block, grid.cell_fields[name][rows], preferred)


def _tag_fields(grid: Grid) -> dict[str, bool]:
    """The cell data that are tags, and whether a plain number reaches them: only the likeliest, if any is likely."""
    fields = grid.cell_fields
    names = [name for name, values in fields.items() if values.dtype.kind in "iu"]
    if not names:  # DOLFINx declares no type for inline tags, and gives them the name of their grid
        whole = [name for name, values in fields.items() if np.isfinite(values).all() and not (values % 1).any()]
        names = [name for name in whole if _LIKELY.search(name) or (name == grid.name and not grid.in_collection)]
    likely = [name for name in names if _LIKELY.search(name)]
    return {name: name in (likely or names) and name != "gmsh:geometrical" for name in names}


def _gmsh_names(document: Document) -> tag_sets.Names:
    """meshio keeps the names of gmsh's groups in an Information element."""
    names = {}
    for information in document.top.iter("Information"):
        if (information.text or "").strip().startswith("<main"):
            for entry in ElementTree.fromstring(information.text or "").iter("map"):
                names[int(entry.get("dim", 0)), entry.get("key", "")] = int(entry.text or 0)
    return names
