"""What the classical solver keeps from one load to the next."""

import numpy as np
import pytest

from dolfrac.core import linalg, parallel
from dolfrac.spaces.mesh_space import MeshSpace
from dolfrac.systems.multigrid import Multigrid

from helpers import WORLD, jittered_square, mesh_of


@pytest.mark.mpi
def test_cycles_for_several_shifts_are_symmetric_and_independent():
    space = MeshSpace(mesh_of(*jittered_square(40)))
    multigrid, shifts = Multigrid(space.stiffness, space.mass), (1e-6, 1e-3, 10.0)
    cycles = [multigrid.cycle_for(shift) for shift in shifts]
    multigrid.shift(0.5)
    u, v = np.random.default_rng(WORLD.rank).normal(size=(2, len(space.order)))
    for shift, cycle in zip(shifts, cycles, strict=True):
        multiply = linalg.multiplier(space.combined(shift, 1))
        assert parallel.dot(WORLD, u, cycle(v)) == pytest.approx(parallel.dot(WORLD, v, cycle(u)))
        assert parallel.norm(WORLD, cycle(multiply(u)) - u) < 0.5 * parallel.norm(WORLD, u)
