"""From what a file holds to one block of cells that DOLFINx can take."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference
from dolfrac.mesh import collapsed, quality, subdivision
from dolfrac.mesh.cells import Block, RawMesh


def tidy(raw: RawMesh) -> tuple[RawMesh, tuple[str, ...]]:
    """Return the mesh as its cells followed by blocks of tagged facets, and warnings."""
    filled = [block for block in raw.blocks if len(block.nodes)]
    dim = max((block.dim for block in filled), default=0)
    if not dim:
        raise InputError("The mesh has no cells. If it comes from gmsh, mesh the geometry before saving.")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(raw.points) for block in filled):
        raise InputError("A cell refers to a node that the mesh does not have. Export it again.")
    cells = _merged([block for block in filled if block.dim == dim])
    _check_orders(cells)
    cells = collapsed.restored(cells)
    facets = [block for block in filled if block.dim == dim - 1 and block.tags]
    facets = _merged([Block(block.kind, block.vertices, block.tags) for block in facets])
    facets = collapsed.restored(facets)
    raw = _compacted(replace(raw, blocks=cells + facets))
    raw = replace(raw, points=_flattened(raw.points, dim))

    warnings: tuple[str, ...] = ()
    kinds = sorted({block.kind for block in cells})
    if dim == 3 and kinds != ["tetrahedron"] and (kinds != ["hexahedron"] or any(map(collapsed.repeats, cells))):
        _check_collapsed(cells)
        kinds = sorted({"collapsed " * collapsed.repeats(block) + block.kind for block in cells})
        warnings = (f"The mesh has cells of the kind {' and '.join(kinds)}, so it is cut into tetrahedra.",)
        raw = subdivision.tetrahedralized(raw)
    elif len(kinds) > 1:
        warnings = ("The mesh mixes triangles and quadrilaterals, so each quadrilateral is split in two.",)
        raw = subdivision.triangulated(raw)
    elif any(block.degree > 1 for block in cells):  # DOLFINx crashes if neighbours do not share their edges' nodes
        raw = subdivision.completed(raw)
    if kinds == ["tetrahedron"] and any(block.kind == "quadrilateral" for block in facets):
        warnings += (
            "The file has quadrilateral faces, but no cells other than tetrahedra. If gmsh wrote it, the pyramids on "
            "those faces are missing from the domain: save it as .msh.",
        )
    raw = replace(raw, blocks=_merged(raw.blocks))
    block = raw.blocks[0]
    quality.check_cells(reference.lagrange(block.kind, block.degree), raw.points, block.nodes)
    warnings += quality.check_connections(raw.points, block)
    if _is_outline(raw):
        raise InputError(
            "The mesh is a closed curve, with no boundary on which u = 0. If it is the outline of a domain: "
            "gmsh saves only physical groups, so add a Physical Surface, or set Mesh.SaveAll = 1."
        )
    return raw, warnings


def _check_orders(blocks: list[Block]) -> None:
    for block in blocks:
        degrees = reference.FILE_DEGREE[block.kind]
        if block.nodes.shape[1] not in degrees:
            raise InputError(
                f"A {block.kind} with {block.nodes.shape[1]} nodes is not supported. "
                f"Use cells of order 1 to {max(degrees.values())}, with {', '.join(map(str, degrees))} nodes."
            )


def _check_collapsed(blocks: list[Block]) -> None:
    for block in blocks if any(block.degree > 1 for block in blocks) else ():
        if collapsed.repeats(block):
            raise InputError(
                f"The mesh is curved, and has a degenerate {block.kind} that repeats a vertex and is no prism, "
                "pyramid or tetrahedron of order 2. Export it with cells of order 1."
            )


def _is_outline(raw: RawMesh) -> bool:
    block = raw.blocks[0]
    return block.dim == 1 and not (np.bincount(block.vertices.ravel()) == 1).any()


def _merged(blocks: list[Block]) -> list[Block]:
    """One block for each kind of cell. A cell that is listed again, as for a second tag, counts once."""
    groups = defaultdict(list)
    for block in blocks:
        groups[block.kind, block.nodes.shape[1]].append(block)
    result = []
    for (kind, _), parts in groups.items():
        nodes = np.concatenate([part.nodes for part in parts])
        keys = reference.fingerprints(nodes).sum(axis=1)
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        rows = np.split(np.argsort(np.argsort(first))[inverse], np.cumsum([len(part.nodes) for part in parts]))
        tags = defaultdict(list)
        data = {name: np.full(len(first), np.nan) for name in {name for part in parts for name in part.data}}
        for part, place in zip(parts, rows, strict=False):
            for tag, tagged in part.tags.items():
                tags[tag].append(place[tagged])
            for name, values in part.data.items():
                data[name][place] = np.where(np.isnan(values), data[name][place], values)
        joined = {tag: np.unique(np.concatenate(pieces)) for tag, pieces in tags.items()}
        result.append(Block(kind, nodes[np.sort(first)], joined, data))
    return result


def _compacted(raw: RawMesh) -> RawMesh:
    """Drop the nodes that no cell uses. Facets on such nodes get -1, and so match no cell."""
    used = np.zeros(len(raw.points), dtype=bool)
    for block in raw.blocks:
        used[block.nodes] |= block.dim == raw.blocks[0].dim
    numbers = np.where(used, np.cumsum(used) - 1, -1)
    blocks = [replace(block, nodes=numbers[block.nodes]) for block in raw.blocks]
    return RawMesh(raw.points[used], blocks, raw.names, {name: values[used] for name, values in raw.data.items()})


def _flattened(points: Array, dim: int) -> Array:
    """Drop trailing coordinates that are zero to rounding."""
    if not np.isfinite(points).all() or points.shape[1] < dim:
        raise InputError("The mesh has a node with missing or infinite coordinates. Export it again.")
    size = np.ptp(points, axis=0).max()
    while points.shape[1] > dim and np.abs(points[:, -1]).max() <= 1e-12 * size:
        points = points[:, :-1]
    return np.ascontiguousarray(points, dtype=float)
