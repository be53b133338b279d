"""One PETSc solve, with its result checked."""

import numpy as np
from petsc4py import PETSc

from dolfrac.core import linalg, parallel, petsc_errors
from dolfrac.core.errors import ConvergenceError
from dolfrac.core.parallel import Array

_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


def solve(matrix: PETSc.Mat, rhs: Array, rtol: float, pc: str | linalg.Map, prefix: str) -> tuple[Array, int]:
    """Solve by conjugate gradients, unless PETSc options say otherwise; also count iterations. Collective.

    `pc` is a PETSc preconditioner, where "cholesky" is the best direct solver at hand, or a function.
    """
    comm = matrix.comm.tompi4py()
    scale = parallel.norm(comm, rhs)
    if scale == 0:
        return np.zeros_like(rhs), 0
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    if not PETSc.Options(prefix).hasName("ksp_type"):
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=rtol, atol=0.0, max_it=10_000)
    if callable(pc):
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(linalg.Callback(pc))
    elif pc == "cholesky" and not PETSc.Options(prefix).hasName("pc_type"):
        linalg.use_cholesky(ksp.getPC(), matrix.getSize()[0])
    else:
        ksp.getPC().setType(pc)
    b, x = linalg.vector(matrix, rhs / scale), matrix.createVecRight()
    advice = f"Check the PETSc options that start with -{prefix}, or loosen tol."
    with petsc_errors.explained(prefix), linalg.default_options(prefix, linalg.MUMPS_ROOM):
        ksp.setFromOptions()
        ksp.solve(b, x)
    reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
    ksp.destroy()
    if reason <= 0:
        raise ConvergenceError(f"PETSc stopped with {_REASONS[reason]} after {iterations} iterations. {advice}")

    # Options can make PETSc accept anything, so look at the true residual too.
    solution, multiply = linalg.values_of(x), linalg.multiplier(matrix)
    residual = parallel.norm(comm, rhs / scale - multiply(solution))
    if not residual <= 100 * rtol:
        noise = np.finfo(float).eps * np.random.default_rng(0).normal(size=len(rhs)) * solution
        if not residual <= 1e3 * parallel.norm(comm, multiply(noise)):  # what rounding alone would leave
            raise ConvergenceError(f"PETSc's solution leaves a relative residual of {residual:.1e}. {advice}")
    return scale * solution, iterations
