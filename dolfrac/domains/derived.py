"""Meshes made from a user's: a tagged part of it, or its cells as straight simplices."""

from numbers import Integral
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfrac import checks, parallel
from dolfrac.domains import cells as reference
from dolfrac.domains.assembly import node_labels
from dolfrac.domains.attachments import Attachments, Origin, attach, attachments
from dolfrac.domains.cells import coordinate_count
from dolfrac.domains.data import geometry_element
from dolfrac.domains.distribute import create_mesh
from dolfrac.errors import InputError
from dolfrac.parallel import Array


def tag_members(mesh: Mesh, tag: Any, dim: int) -> Array:
    """What a mesh file tagged with this name or number, among its entities of that dimension."""
    extras = attachments(mesh)
    named = {name: key for name, key in extras.names.items() if key[0] == dim}
    is_number = isinstance(tag, Integral) or (isinstance(tag, str) and tag.strip().isdecimal())
    key = named.get(tag) if isinstance(tag, str) and tag in named else (dim, int(tag)) if is_number else None
    if key in extras.tags:
        return extras.tags[key]
    labels = {number: f"{number} ({name})" for name, (_, number) in named.items()}
    known = [labels.get(number, str(number)) for d, number in sorted(extras.tags) if d == dim]
    kind = "cell" if dim == mesh.topology.dim else "boundary"
    listed = (
        f"It has {', '.join(known[:30])}." if known else "It has none: read a tagged file, or pass (MeshTags, number)."
    )
    raise InputError(f"The mesh has no {kind} tag {tag!r}. {listed}{checks.suggestion(tag, named)}")


def marked(mesh: Mesh, tags: Any, dim: int) -> Array | None:
    """The local entities of a pair (MeshTags, numbers), or None if `tags` is no such pair."""
    if not (isinstance(tags, tuple) and len(tags) == 2 and isinstance(tags[0], MeshTags)):
        return None
    if tags[0].dim != dim or tags[0].topology is not mesh.topology._cpp_object:
        raise InputError(f"The MeshTags must mark entities of dimension {dim} of the problem's own mesh.")
    return tags[0].indices[np.isin(tags[0].values, tags[1])]


def region_mesh(mesh: Mesh, region: Any) -> Mesh:
    """The cells that carry a tag, as a mesh of their own. Collective."""
    tdim = mesh.topology.dim
    cells = marked(mesh, region, tdim)
    if cells is None:
        cells = np.flatnonzero(np.isin(mesh.topology.original_cell_index, tag_members(mesh, region, tdim)))
    cells = cells[cells < mesh.topology.index_map(tdim).size_local]
    if not mesh.comm.allreduce(len(cells)):
        raise InputError("No cell carries the tag of the region. Check its number.")
    nodes = mesh.geometry.dofmaps[0].shape[1]
    return _derived(mesh, cells, mesh.topology.cell_name(), geometry_element(mesh).degree, np.arange(nodes)[None], ())


def simplicial(mesh: Mesh) -> Mesh:
    """The mesh with straight cells, and each quadrilateral split along the diagonal from its first node."""
    kind, curved = mesh.topology.cell_name(), geometry_element(mesh).degree > 1
    if kind in reference.SIMPLICES and not curved:
        return mesh
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    warnings = ("The integral operator needs straight cells, so the curved ones are straightened.",) * curved
    if kind != "quadrilateral":
        return _derived(mesh, cells, kind, 1, np.arange(mesh.topology.dim + 1)[None], warnings)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells, :4]]
    a, b, c = (corners[:, k] - corners[:, 0] for k in (1, 3, 2))
    outside = np.cross(a, b)[:, 2] * np.cross(b, c)[:, 2] <= 1e-6 * np.cross(b, c - a)[:, 2] ** 2
    children = np.where(outside[:, None, None], [[0, 1, 2], [1, 3, 2]], reference.HALVES)
    return _derived(mesh, cells, "triangle", 1, children, warnings)


def _derived(mesh: Mesh, cells: Array, kind: str, degree: int, children: Array, warnings: tuple[str, ...]) -> Mesh:
    """Cut `cells` into children with the given local nodes, each staying on its rank."""
    geometry, comm = mesh.geometry, parallel.lasting(mesh.comm)
    index_map = geometry.index_map()
    numbers = index_map.local_to_global(np.arange(len(geometry.x), dtype=np.int32))
    children = np.broadcast_to(children, (len(cells), *children.shape[-2:]))
    nodes = numbers[geometry.dofmaps[0][cells[:, None, None], children]].reshape(-1, children.shape[2])
    result = create_mesh(
        comm, kind, degree, nodes, geometry.x[: index_map.size_local, : coordinate_count(mesh)], partition=False
    )
    made = result.topology.original_cell_index - sum(comm.allgather(len(nodes))[: comm.rank])
    corners = children[:, :, : len(reference.nodes(kind, 1))].reshape(len(nodes), len(reference.nodes(kind, 1)))
    origin = Origin(lambda: (mesh, cells[made // children.shape[1]], corners[made]))
    labels = node_labels(mesh)[index_map.global_to_local(result.geometry.input_global_indices)]
    old = attachments(mesh)
    facets = {key: members for key, members in old.tags.items() if key[0] < mesh.topology.dim}
    attach(
        result,
        Attachments(
            old.warnings + warnings,
            old.sources,
            old.names,
            facets,
            labels=labels,
            origin=origin,
            generation=old.generation + 1,
        ),
    )
    return result
