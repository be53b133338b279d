"""Moving the nodes of a new mesh onto the curves and surfaces of its source, as far as its cells stay valid."""

from dataclasses import replace

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from dolfrac.core import parallel
from dolfrac.core.parallel import Array
from dolfrac.mesh import cells as reference
from dolfrac.mesh import exchange
from dolfrac.mesh.attachments import Outline, attach, attach_outline, attachments, node_labels, outline_of
from dolfrac.mesh.cells import coordinate_count, fingerprints, geometry_element
from dolfrac.mesh.children import among, entities, own_vertices
from dolfrac.mesh.quality import place

HELD_BACK = "The mesh falls short of its source's curves or surfaces"  # how the warning starts
_HALVINGS = 4  # of a move that spoils a cell, before it is given up


def follow_outline(mesh: Mesh) -> None:
    """Change the coordinates of a mesh that was just made, and has no ghost cells. Collective."""
    outline = outline_of(mesh)
    if not outline:
        return
    comm, labels, x = parallel.persistent_comm(mesh.comm), node_labels(mesh), mesh.geometry.x
    found = comm.gather(_unsettled(mesh, outline))
    wanted, targets, sound = parallel.on_root(comm, lambda: _targets(outline, found or []))
    nodes = np.flatnonzero(among(labels, wanted))
    rows = np.searchsorted(wanted, labels[nodes])
    moves, shares = np.zeros_like(x), np.ones(len(x))
    moves[nodes, : coordinate_count(mesh)] = (targets[rows] - x[nodes])[:, : coordinate_count(mesh)]
    shares[nodes] = sound[rows]
    fixed = among(labels, wanted) | among(labels, outline.settled)
    cells = mesh.geometry.dofmaps[0]
    cells = cells[moves.any(axis=1)[cells].any(axis=1)]
    while True:
        made = _blended(mesh, cells, moves * shares[:, None], fixed)
        spoilt = cells[_spoilt(mesh, cells, made)]
        if not comm.allreduce(len(spoilt)):
            break
        blamed = _sums(mesh, np.bincount(spoilt.ravel(), minlength=len(x))[:, None])[:, 0] > 0
        shares[blamed] = np.where(shares[blamed] > 0.5**_HALVINGS, shares[blamed] / 2, 0)
    x += made
    short = nodes[shares[nodes] < 1]
    held = exchange.united(comm, labels[short])
    warnings = tuple(warning for warning in attachments(mesh).warnings if not warning.startswith(HELD_BACK))
    if len(held):
        where = max(comm.allgather("".join(place(p) for p in x[labels == held[0], : coordinate_count(mesh)])))
        warnings += (
            f"{HELD_BACK} at {len(held)} node(s), one near {where}, since cells would collapse or the closest point "
            "is out of reach. Read the file with a smaller size (--size).",
        )
    attach(mesh, replace(attachments(mesh), warnings=warnings))
    attach_outline(mesh, replace(outline, settled=np.union1d(outline.settled, np.setdiff1d(wanted, held))))


def _unsettled(mesh: Mesh, outline: Outline) -> tuple[Array, Array, Array, Array]:
    """The nodes that may lie off their curve or surface: their labels, its place among the sorted members,
    their coordinates, and the size of their edge or face."""
    kind, labels, x = mesh.topology.cell_name(), node_labels(mesh), mesh.geometry.x
    vertices, order, parts = own_vertices(mesh), sorted(outline.members), []
    for dim in {dim for dim, _ in order}:
        groups = {number: outline.members[entity] for number, entity in enumerate(order) if entity[0] == dim}
        known, first = np.unique(np.concatenate([*groups.values()]), return_index=True)
        numbers = np.repeat([*groups], [len(keys) for keys in groups.values()])[first]
        keys = fingerprints(labels)[vertices][:, entities(kind, dim)].sum(axis=2)
        cell, which = np.nonzero(among(keys, known))
        nodes = mesh.geometry.dofmaps[0][
            cell[:, None], np.array(geometry_element(mesh).entity_closure_dofs[dim])[which]
        ]
        sizes = np.linalg.norm(np.ptp(x[nodes], axis=1), axis=1)
        row, column = np.nonzero(~among(labels[nodes], outline.settled))
        chosen = nodes[row, column]
        parts.append((labels[chosen], numbers[np.searchsorted(known, keys[cell, which])][row], x[chosen], sizes[row]))
    labels, numbers, points, sizes = map(np.concatenate, zip(*parts, strict=True))
    return labels, numbers, points, sizes


def _targets(outline: Outline, found: list[tuple[Array, Array, Array, Array]]) -> tuple[Array, Array, Array]:
    """The distinct labels in order, where each belongs, and whether that is near enough to be believed."""
    labels, numbers, points, sizes = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort([-sizes, numbers, labels])  # a curve comes before the surfaces that it bounds
    labels, first = np.unique(labels[order], return_index=True)
    numbers, points, sizes = (column[order[first]] for column in (numbers, points, sizes))
    rows = {entity: np.flatnonzero(numbers == number) for number, entity in enumerate(sorted(outline.members))}
    groups = {entity: points[chosen] for entity, chosen in rows.items() if len(chosen)}
    targets = points.copy()
    for entity, closest in (outline.closest(groups) if groups else {}).items():
        targets[rows[entity]] = closest
    sound = np.linalg.norm(targets - points, axis=1) <= 4 * sizes
    return labels, np.where(sound[:, None], targets, points), sound


def _blended(mesh: Mesh, cells: Array, moves: Array, fixed: Array) -> Array:
    """The moves, with the free nodes inside faces and cells following their edges, which keeps the cells' order
    of approximation. Collective."""
    kind, element = mesh.topology.cell_name(), geometry_element(mesh)
    count = sum(len(dofs) for dim in (0, 1) for dofs in element.entity_dofs[dim])
    if count == element.dim:
        return moves
    if kind in reference.SIMPLICES:  # of degree 3: the rule that is exact for quadratics
        weights = np.zeros((element.dim - count, count))
        for row, face in zip(weights, element.entity_closure_dofs[2], strict=True):
            row[face[:3]], row[face[3:-1]] = -1 / 6, 1 / 4
    else:
        weights = reference.shape_functions(kind, count, element.points[count:])
    inner = np.zeros((len(moves), 4))
    inner[cells[:, count:], :3], inner[cells[:, count:], 3] = weights @ moves[cells[:, :count]], 1
    inner = _sums(mesh, inner)
    free = (inner[:, 3] > 0) & ~fixed
    return np.where(free[:, None], inner[:, :3] / np.maximum(inner[:, 3:], 1), moves)


def _spoilt(mesh: Mesh, cells: Array, moves: Array) -> Array:
    """Which cells would lose nearly all their volume somewhere."""
    kind, element, gdim = mesh.topology.cell_name(), geometry_element(mesh), coordinate_count(mesh)
    affine = element.dim == mesh.topology.dim + 1
    # Just inside the cell: where two of its sides lie on one smooth curve, the map is rightly singular.
    points = reference.nodes(kind, 1)[:1] if affine else reference.nodes(kind, 3)
    points = 0.95 * points + 0.05 * reference.nodes(kind, 1).mean(axis=0)
    x = mesh.geometry.x[cells, :gdim]
    old, new = (reference.jacobians(element, y, points) for y in (x, x + moves[cells, :gdim]))
    if gdim > mesh.topology.dim:
        old, new = old.swapaxes(2, 3) @ old, old.swapaxes(2, 3) @ new
    before, after = np.linalg.det(old), np.linalg.det(new)
    return (after * np.sign(before) < (0.1 if affine else 0.02) * np.abs(before)).any(axis=1)


def _sums(mesh: Mesh, rows: Array) -> Array:
    """For each local node, the sum of its rows on all ranks. Collective."""
    shared = la.vector(mesh.geometry.index_map(), rows.shape[1], dtype=np.float64)
    shared.array[:] = rows.ravel()
    shared.scatter_reverse(la.InsertMode.add)
    shared.scatter_forward()
    return shared.array.reshape(rows.shape).copy()
