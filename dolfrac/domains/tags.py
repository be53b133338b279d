"""Finding the cells or facets that carry a tag."""

from numbers import Integral
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfrac import checks
from dolfrac.domains.attachments import attachments
from dolfrac.errors import InputError
from dolfrac.parallel import Array


def tag_members(mesh: Mesh, tag: Any, dim: int) -> Array:
    """What a mesh file tagged with this name or number, among its entities of that dimension."""
    extras = attachments(mesh)
    named = {name: (dim, number) for (d, name), number in extras.names.items() if d == dim}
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
