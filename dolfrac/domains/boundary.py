"""The boundary of a mesh."""

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from dolfrac.parallel import Array


def boundary_facets(mesh: Mesh) -> Array:
    """The local facets, ghosts included, that have one cell. Collective.

    DOLFINx's `exterior_facet_indices` takes a vertex between two ranks' intervals for a boundary.
    """
    topology, tdim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(tdim, tdim - 1)
    topology.create_connectivity(tdim - 1, tdim)
    facets = topology.connectivity(tdim, tdim - 1)
    own = facets.array[: facets.offsets[topology.index_map(tdim).size_local]]
    counts = la.vector(topology.index_map(tdim - 1), dtype=np.int64)
    counts.array[:] = np.bincount(own, minlength=len(counts.array))
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return np.flatnonzero(counts.array == 1).astype(np.int32)
