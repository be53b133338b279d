"""Which part of the boundary a user means."""

from collections.abc import Iterable
from typing import cast

import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core import checks, linalg, parallel
from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array
from dolfrac.data.functions import InputFunction
from dolfrac.data.types import BoundaryLike
from dolfrac.mesh.boundary import boundary_facets, facet_keys, facet_nodes
from dolfrac.mesh.box import Box
from dolfrac.mesh.tags import marked, tag_members

_SIDES = {f"{axis}{end}": (k, j) for k, axis in enumerate("xyz") for j, end in enumerate(("min", "max"))}
_SIDES |= {"left": (0, 0), "right": (0, 1)}
_PLANE_SIDES = {"bottom": (1, 0), "top": (1, 1)}


def selected_facets(original: Mesh, mesh: Mesh, box: Box | None, parts: BoundaryLike) -> Array:
    """The fingerprints of those boundary facets of `mesh`, which was cut from `original`. Collective."""
    comm, facets = parallel.persistent_comm(mesh.comm), boundary_facets(mesh)
    keys, corners = facet_keys(mesh, facets), mesh.geometry.x[facet_nodes(mesh, facets)]
    facet_dim, chosen = mesh.topology.dim - 1, np.zeros(len(facets), dtype=bool)
    several = isinstance(parts, list | tuple | set | np.ndarray) and marked(original, parts, facet_dim) is None
    for part in cast("Iterable[BoundaryLike]", parts) if several else [parts]:
        tagged = marked(original, part, facet_dim)
        if tagged is not None:
            selected = np.isin(keys, linalg.gather_vector(comm, facet_keys(original, tagged)))
        elif isinstance(part, str) and part == "all":
            chosen[:] = True
            continue
        elif callable(part):
            with parallel.raise_on_all_ranks(comm):
                selected = (
                    InputFunction("neumann", part)(corners.reshape(-1, 3).T).reshape(corners.shape[:2]).all(axis=1)
                )
        elif box:
            sides = {
                name: side
                for name, side in (_SIDES | _PLANE_SIDES if box.dim == 2 else _SIDES).items()
                if side[0] < box.dim
            }
            checks.choice("A side of a box", part, [*sides, "all"])
            axis, end = sides[str(part)]
            selected = (corners[:, :, axis] == box.bounds[axis][end]).all(axis=1)
        else:
            selected = np.isin(keys, tag_members(original, part, facet_dim))
        if not comm.allreduce(int(selected.sum())):
            name = "The neumann marker" if callable(part) or tagged is not None else f"The tag {part!r}"
            raise InputError(f"{name} holds no facet of the boundary. Check it.")
        chosen |= selected
    return linalg.gather_vector(comm, keys[chosen])
