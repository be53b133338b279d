"""From arrays to a distributed DOLFINx mesh."""

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dolfrac.core import checks, parallel
from dolfrac.core.parallel import Array, Comm
from dolfrac.mesh import dolfinx_internals

_BYTES_A_CELL = {1: 600, 2: 1000, 3: 1500}  # for the mesh, the matrices and a solve
FEW_CELLS = 16  # a rank; graph partitioners fail on fewer


def require_room(comm: Comm, cells: int, dim: int, cure: str) -> None:
    """Refuse a mesh that cannot be solved on in memory. Collective."""
    count = float(min(cells, 10**300))
    machines = parallel.count_machines(comm)
    with parallel.raise_on_all_ranks(comm):
        checks.require_memory(count * _BYTES_A_CELL[dim], f"A mesh of {count:.3g} cells", cure, machines)


def create_mesh(
    comm: Comm, kind: str, degree: int, cells: Array, points: Array, *, partition: bool = True
) -> dolfinx.mesh.Mesh:
    """Make a mesh of the cells and points that each rank brings. Collective.

    Points are numbered through the ranks in turn. Without `partition`, cells stay where they are.
    """
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element("Lagrange", kind, degree, variant, shape=(points.shape[1],))

    def stay(_comm: Comm, _parts: int, _kinds: list[dolfinx.mesh.CellType], blocks: list[Array]) -> object:
        count = len(blocks[0]) // len(basix.geometry(basix.CellType[kind]))
        return dolfinx_internals.partition(np.full((count, 1), comm.rank, dtype=np.int32))

    spread = partition and comm.allreduce(len(cells)) >= FEW_CELLS * comm.size
    partitioner = None if spread or comm.size == 1 else stay
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
