"""The `Nonlocal` method."""

from dataclasses import dataclass
from typing import ClassVar

from dolfrac.core.errors import InputError
from dolfrac.mesh.box import cell_dimension
from dolfrac.model.discretization import Discretization
from dolfrac.model.problem import Problem


@dataclass(frozen=True)
class Nonlocal:
    """P1 elements for the integral operator's own bilinear form, on intervals and triangles.

    Quadrilaterals are split. The matrix is dense; on a Box it is Toeplitz, and is applied by FFT.
    """

    _name: ClassVar[str] = "nonlocal"

    def _discretize(self, problem: Problem, tol: float, gridless: bool = False) -> Discretization:
        if problem.operator != "integral":
            raise InputError(
                "The nonlocal method discretises the integral operator, which is not the spectral one. "
                "Use operator='integral' (--operator integral), or the extension method."
            )
        if cell_dimension(problem.domain) > 2:
            cure = "Use the extension method" if problem._box else "For this mesh, use the spectral operator"
            raise InputError(f"The nonlocal method works on flat domains in one and two dimensions. {cure}.")
        from dolfrac.integral import dense, toeplitz  # Numba

        space = problem._mesh_space(simplices=True)
        if not space.box:
            dense.require_room(space)
        load = space.load(problem._f)
        system: dense.DenseSystem | toeplitz.ToeplitzSystem
        if space.box:
            system = toeplitz.ToeplitzSystem(space, space.box, load, problem.s, tol / 2)
        else:
            system = dense.DenseSystem(space, load, problem.s, tol / 2)

        cause = (
            f"Cancellation on thin cells, or at s near 0 or 1, costs the nonlocal matrix about {system.rounding:.0e}"
        )
        cure = "Use cells of a better shape, or the extension method."
        if not system.rounding < 1e-2:
            raise InputError(f"{cause} of its accuracy, which would ruin it. {cure}")
        warnings = (f"{cause} in relative accuracy, which misses tol={tol:g}. {cure}",) * bool(system.rounding > tol)
        entry = {"matrix": "toeplitz" if space.box else "dense", "split_quadrilaterals": space.split}
        return Discretization(system, space, load, {"nonlocal": entry}, warnings)
