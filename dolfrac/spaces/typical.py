"""The size of the bulk of a space's eigenvalues, which sets the level of rounding in the smallest ones."""

import math

import numpy as np
from petsc4py import PETSc

from dolfrac.core import linalg, parallel

_UNEVEN = 1e3  # the mean of K_ii / M_ii over its geometric mean, both by volume
_STEPS = 500


def typical_eigenvalue(stiffness: PETSc.Mat, mass: PETSc.Mat) -> float:
    """The mean of K_ii / M_ii by volume, over the places where smooth functions live. Collective.

    Thin layers along a boundary on which u = 0 would swamp a plain mean, though such functions vanish in them.
    """
    comm, diagonals = mass.comm.tompi4py(), np.array([linalg.diagonal(stiffness), linalg.diagonal(mass)])
    on_stiffness, on_mass = parallel.sum_over_ranks(comm, diagonals.sum(axis=1))
    plain = float(on_stiffness / on_mass)
    bulk = math.exp(parallel.dot(comm, diagonals[1], np.log(diagonals[0] / diagonals[1])) / on_mass)
    if plain <= _UNEVEN * bulk:
        return plain
    # Smooth the function 1. That need not converge: where it has not, cells keep their weight in the plain mean.
    ksp = PETSc.KSP().create(mass.comm)
    ksp.setOperators(linalg.combiner(stiffness, mass)(1 / bulk, 1))
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=0.0, atol=0.01 * math.sqrt(on_mass), divtol=math.inf, max_it=_STEPS)
    ksp.setInitialGuessNonzero(True)
    smooth = linalg.vector(mass, np.ones(diagonals.shape[1]))
    ksp.solve(mass @ smooth, smooth)
    ksp.destroy()
    return min(plain, float(np.divide(*parallel.sum_over_ranks(comm, diagonals @ linalg.values_of(smooth) ** 2))))
