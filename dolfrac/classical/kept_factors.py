"""Factorisations that an operator keeps for its further loads, within a budget of memory."""

import math
from collections import Counter
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from dolfrac.core import checks, limits, linalg, parallel
from dolfrac.core.parallel import Array
from dolfrac.spaces.space import Space

if TYPE_CHECKING:
    from dolfrac.classical.cholesky import Pattern

BUDGET = 2**30  # bytes of factors for one space
_SHARE = 0.1  # of the memory limit, if that is less
_PATIENCE = 2  # loads that a set of shifts gets by multigrid, before factors are worth their price
_MOST_RANKS = 4  # one rank holds the factors, and on more than these multigrid is as quick
_GROUP = 16  # shifts that `Pattern` factorises together
_MOST_FILL = 20  # the entries of a factor over those of the matrix; beyond it multigrid is as quick


class KeptFactors:
    """Solves with (shift K + M) for sets of shifts that keep coming. The first to come fill the budget.

    All is collective.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._loads = space, Counter[bytes]()
        self._factors: dict[bytes, list[Array]] = {}  # the lists are empty on all ranks but the first
        self._spent = 0

    def solve(self, load: Array, shifts: Array) -> Array | None:
        """The solutions as rows, or None if these shifts have not come often enough, or do not fit."""
        comm, key = self._space.comm, shifts.tobytes()
        self._loads[key] += 1
        if self._loads[key] == _PATIENCE + 1:
            self._factorise(shifts)
        if key not in self._factors:
            return None
        loads, parts = comm.gather(load), None
        with parallel.raise_on_all_ranks(comm):
            if loads and self._pattern:
                whole = np.concatenate(loads)
                groups = [self._pattern.solve(factors, whole) for factors in self._factors[key]]
                columns = groups[0] if len(groups) == 1 else np.hstack(groups)
                parts = np.split(columns[:, : len(shifts)], np.cumsum([len(part) for part in loads[:-1]], dtype=int))
        return (parts[0] if parts and comm.size == 1 else comm.scatter(parts)).T

    def _factorise(self, shifts: Array) -> None:
        space, comm = self._space, self._space.comm
        if space.dim > 2 or comm.size > _MOST_RANKS:
            return
        groups, nonzeros = np.split(shifts, range(_GROUP, len(shifts), _GROUP)), linalg.nonzeros(space.mass)
        room = comm.bcast(min(BUDGET, _SHARE * min(checks.memory(), limits.of_process(unused=True)))) - self._spent
        each = 8 * _GROUP * len(groups)
        # Nested dissection of a triangulation leaves about 2 n log2(n) entries, which spares a futile analysis.
        if each * max(nonzeros / 2, 2 * (space.dim - 1) * space.size * math.log2(space.size)) > room:
            return
        pattern = self._pattern
        entries = comm.bcast(pattern and pattern.entries) + space.size
        if each * entries > room or entries > _MOST_FILL * nonzeros:
            return
        with parallel.raise_on_all_ranks(comm):
            factors = [pattern.factorised(group) for group in groups] if pattern else []
        if comm.bcast(all(group is not None for group in factors)):
            self._factors[shifts.tobytes()] = [group for group in factors if group is not None]
            self._spent += each * entries

    @cached_property
    def _pattern(self) -> "Pattern | None":
        """None on all ranks but the first."""
        comm = self._space.comm
        stiffness, mass = linalg.gather(self._space.stiffness), linalg.gather(self._space.mass)
        with parallel.raise_on_all_ranks(comm):
            if comm.rank:
                return None
            from dolfrac.classical.cholesky import Pattern  # Numba is slow to import

            graph = linalg.from_rows(PETSc.COMM_SELF.tompi4py(), mass)
            order = graph.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")[0].indices
            return Pattern(stiffness, mass, order)
