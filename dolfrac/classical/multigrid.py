"""One algebraic multigrid hierarchy for every matrix shift K + M."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfrac import linalg, parallel

_SOR = PETSc.Mat.SORType
_SMOOTHING_SUFFICES = 15.0  # no coarser level is used where shift K is at most this many times M on the diagonal
# GAMG supplies only the interpolations. These settings make them cheap to find.
_GAMG = {
    "pc_gamg_aggressive_square_graph": "false",
    "pc_gamg_graph_symmetrize": "false",
    "pc_gamg_esteig_ksp_max_it": 4,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


@dataclass
class _Level:
    stiffness: PETSc.Mat
    mass: PETSc.Mat
    interpolation: PETSc.Mat | None  # from the next level

    def __post_init__(self) -> None:
        comm = self.mass.comm.tompi4py()
        self.ratio = parallel.largest(comm, linalg.diagonal(self.stiffness) / linalg.diagonal(self.mass))
        self.matrix = self.mass.duplicate()
        self.b, self.x, self.residual = (self.mass.createVecRight() for _ in range(3))


class Multigrid:
    """V-cycles with one Gauss-Seidel sweep each way, on Galerkin copies of both matrices. All is collective."""

    def __init__(self, stiffness: PETSc.Mat, mass: PETSc.Mat, prefix: str) -> None:
        stiffness.setOption(PETSc.Mat.Option.SPD, True)
        pc = PETSc.PC().create(stiffness.comm)
        pc.setOptionsPrefix(prefix + "shared_")
        pc.setOperators(stiffness)
        pc.setType("gamg")
        with linalg.default_options(pc.getOptionsPrefix(), _GAMG):
            pc.setFromOptions()
            pc.setUp()
        self._levels = []
        for level in range(pc.getMGLevels() - 1, 0, -1):
            interpolation = pc.getMGInterpolation(level)
            self._levels.append(_Level(stiffness, mass, interpolation))
            stiffness, mass = pc.getMGSmoother(level - 1).getOperators()[0], _galerkin(mass, interpolation)
        self._levels.append(_Level(stiffness, mass, None))
        pc.destroy()
        self._depth = 0
        self._coarsest: linalg.Map | None = None

    def shift(self, shift: float) -> PETSc.Mat:
        """Prepare for shift K + M, and return that matrix, which the next call overwrites."""
        self._coarsest = None
        for self._depth, level in enumerate(self._levels):  # noqa: B020
            level.mass.copy(level.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            level.matrix.axpy(shift, level.stiffness, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            if shift * level.ratio <= _SMOOTHING_SUFFICES:
                break
        else:
            self._coarsest = _small_inverse(self._levels[-1].matrix)
        return self._levels[0].matrix

    def cycle(self, b: PETSc.Vec, x: PETSc.Vec, depth: int = 0) -> None:
        """Set x to about the solution for b. The map is symmetric."""
        level = self._levels[depth]
        if depth < self._depth:
            assert level.interpolation is not None
            below = self._levels[depth + 1]
            level.matrix.SOR(b, x, 1.0, _SOR.LOCAL_FORWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS)
            level.matrix.mult(x, level.residual)
            level.residual.aypx(-1, b)
            level.interpolation.multTranspose(level.residual, below.b)
            self.cycle(below.b, below.x, depth + 1)
            level.interpolation.multAdd(below.x, x, x)
            level.matrix.SOR(b, x, 1.0, _SOR.LOCAL_BACKWARD_SWEEP)
        elif self._coarsest:
            x.array[:] = self._coarsest(linalg.values_of(b))
        else:
            level.matrix.SOR(b, x, 1.0, _SOR.LOCAL_SYMMETRIC_SWEEP | _SOR.ZERO_INITIAL_GUESS)


def _galerkin(matrix: PETSc.Mat, interpolation: PETSc.Mat) -> PETSc.Mat:
    product = matrix.ptap(interpolation)
    return product.copy()  # without the work space of the product


def _small_inverse(matrix: PETSc.Mat) -> linalg.Map:
    if matrix.getSize()[0] > 500:  # coarsening has stalled, as on a mesh of many pieces
        return linalg.factorised(matrix)
    comm = matrix.comm.tompi4py()
    rows = np.linalg.inv(linalg.gather(matrix).toarray())[slice(*matrix.getOwnershipRange())]
    return lambda values: rows @ linalg.gather_vector(comm, values)
