"""The nonlocal matrix of any mesh, with its rows shared out over the ranks."""

import numpy as np
from petsc4py import PETSc
from scipy.spatial import KDTree

from dolfrac.core import checks, linalg, parallel
from dolfrac.core.parallel import Array, Comm
from dolfrac.integral import far
from dolfrac.integral.hats import Hats
from dolfrac.integral.near import near_field
from dolfrac.spaces.mesh_space import MeshSpace
from dolfrac.systems.preconditioners import fractional_inverse
from dolfrac.systems.system import LinearSystem

_TILE = 128


def require_room(space: MeshSpace) -> None:
    """Refuse a matrix that will not fit. Collective."""
    size = 8 if PETSc.ScalarType is np.float64 else 24
    cure = "The sparse route to the same operator is method=Extension(), or --method extension."
    what = f"The dense nonlocal matrix of {space.size:,} unknowns"
    machines = parallel.count_machines(space.comm)
    with parallel.raise_on_all_ranks(space.comm):
        checks.require_memory(1.1 * size * float(space.size) ** 2, what, cure, machines)


class DenseSystem(LinearSystem):
    """Its unknowns are numbered so that neighbours in space are neighbours in memory, and dealt out evenly.

    Attributes:
        rounding: What cancellation may have cost the worst diagonal entry, relative to it.
    """

    def __init__(self, space: MeshSpace, s: float, tol: float) -> None:
        comm = space.comm
        points, cells, labels = space.whole_mesh()
        points = np.pad(points, ((0, 0), (0, 2 - points.shape[1])))
        order = linalg.gather_vector(comm, space.order)
        canonical = np.argsort(order)
        nodes = np.searchsorted(labels, order)
        self._source = canonical[KDTree(points[nodes[canonical]], leafsize=4).indices]  # of each unknown
        self._own = parallel.own_slice(comm, space.size)
        self._target = np.argsort(self._source)[canonical[np.searchsorted(order[canonical], space.order)]]
        super().__init__(comm, order[self._source[self._own]])
        self._space, self._s = space, s

        with parallel.raise_on_all_ranks(comm):
            self._entries, rounding = _half(Hats(points, cells, nodes[self._source]), s, tol, self._own)
        self.rounding = parallel.max_over_ranks(comm, rounding)
        _symmetrise(comm, self._entries)
        self._entries = self._entries.astype(PETSc.ScalarType, copy=False)
        sizes = (len(self.order), space.size)
        self.matrix = PETSc.Mat().createDense((sizes, sizes), array=self._entries.T, comm=comm)

    def rhs(self, load: Array) -> Array:
        return linalg.gather_vector(self.comm, load)[self._source[self._own]]

    def trace(self, x: Array) -> Array:
        return linalg.gather_vector(self.comm, x)[self._target]

    def preconditioner(self) -> linalg.Map:
        inverse = fractional_inverse(self._space, self._s)
        return lambda residual: self.rhs(inverse(self.trace(residual)))

    def nonzeros(self) -> int:
        return self.size**2


def _cyclic(first: Array, count: Array, size: int) -> Array:
    """`count` numbers from `first` on, modulo `size`, as two ranges each."""
    first = first % size
    spans = [[first, np.minimum(first + count, size)], [0 * first, np.maximum(first + count - size, 0)]]
    return np.ascontiguousarray(np.transpose(spans, (2, 0, 1)))


def _half(hats: Hats, s: float, tol: float, own: slice) -> tuple[Array, Array]:
    """The transpose of the rows `own` of a matrix B with B + B' = A, and the rounding of their diagonal.

    Row i takes the half of the columns that follow i round a circle, so all rows cost the same.
    """
    size = len(hats.nodes)
    rows, columns = np.r_[own], np.arange(size)
    entries = np.zeros((size, len(rows)))
    if not len(rows):
        return entries, np.zeros(0)
    plan, cloud = far.expansion(hats, s, tol, float(np.ptp(hats.points, axis=0).max()) / 2), far.cloud(hats)
    # Of two opposite unknowns on the circle, the lower takes their entry.
    ahead, behind = (size // 2 - (size % 2 == 0) * side for side in (rows >= size // 2, columns < size // 2))
    mine = far.Cloud(*(part[own] for part in cloud))
    spans = _cyclic(columns - behind, behind, size).clip(own.start, own.stop) - own.start
    far.fill(entries, mine, cloud, spans, plan)
    near = near_field(hats, cloud, plan, rows, _cyclic(rows, ahead + 1, size))
    diagonal = near.rows == near.columns
    entries[near.columns, near.rows - own.start] = np.where(diagonal, 0.5, 1) * near.values
    return entries, near.rounding[diagonal] / np.abs(near.values[diagonal])


def _symmetrise(comm: Comm, entries: Array) -> None:
    """Add the transpose, in place. Each pair of ranks swaps one strip at a time."""
    shares = comm.allgather(parallel.own_slice(comm, len(entries)))
    block = entries[shares[comm.rank]]
    for i in range(0, len(block), _TILE):
        for j in range(0, i + 1, _TILE):
            lower, upper = block[i : i + _TILE, j : j + _TILE], block[j : j + _TILE, i : i + _TILE]
            both = lower + upper.T
            lower[:], upper[:] = both, both.T
    for turn in range(comm.size):
        partner = (turn - comm.rank) % comm.size
        if partner == comm.rank:
            continue
        block = entries[shares[partner]] if comm.rank < partner else entries[shares[partner]].T
        for i in range(0, len(block), _TILE):
            for j in range(0, block.shape[1], 4 * _TILE):
                tile = block[i : i + _TILE, j : j + 4 * _TILE]
                theirs = np.empty(tile.shape)
                comm.Sendrecv(np.ascontiguousarray(tile), partner, recvbuf=theirs, source=partner)
                tile += theirs
