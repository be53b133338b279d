"""The `Nonlocal` method."""

from dataclasses import dataclass
from typing import ClassVar

from dolfrac.core.errors import InputError
from dolfrac.mesh.box import cell_dimension
from dolfrac.model.laplacian import FractionalLaplacian, Kind
from dolfrac.model.operator import DiscreteOperator


@dataclass(frozen=True)
class Nonlocal:
    """P1 elements for the integral operator's own bilinear form, on intervals and triangles.

    Quadrilaterals are split. The matrix is dense; on a Box it is Toeplitz, and is applied by FFT.
    """

    name: ClassVar[str] = "nonlocal"
    kinds: ClassVar[tuple[Kind, ...]] = ("integral",)

    def suits(self, laplacian: FractionalLaplacian) -> bool:
        return laplacian.kind == "integral"

    def discretize(
        self, laplacian: FractionalLaplacian, s: float, tol: float, gridless: bool = False
    ) -> DiscreteOperator:
        if laplacian.kind != "integral":
            raise InputError(
                "The nonlocal method discretises the integral operator, which is not the spectral one. "
                "Use operator='integral' (--operator integral), or the extension method."
            )
        if cell_dimension(laplacian.domain) > 2:
            cure = "Use the extension method" if laplacian.box else "For this mesh, use the spectral operator"
            raise InputError(f"The nonlocal method works on flat domains in one and two dimensions. {cure}.")
        from dolfrac.integral import dense, toeplitz  # Numba

        space = laplacian.mesh_space(simplices=True)
        if not space.box:
            dense.require_room(space)
        system: dense.DenseSystem | toeplitz.ToeplitzSystem
        if space.box:
            system = toeplitz.ToeplitzSystem(space, space.box, s, tol / 2)
        else:
            system = dense.DenseSystem(space, s, tol / 2)

        cause = (
            f"Cancellation on thin cells, or at s near 0 or 1, costs the nonlocal matrix about {system.rounding:.0e}"
        )
        cure = "Use cells of a better shape, or the extension method."
        if not system.rounding < 1e-2:
            raise InputError(f"{cause} of its accuracy, which would ruin it. {cure}")
        warnings = (f"{cause} in relative accuracy, which misses tol={tol:g}. {cure}",) * bool(system.rounding > tol)
        entry = {"matrix": "toeplitz" if space.box else "dense", "split_quadrilaterals": space.split}
        return DiscreteOperator(space=space, s=s, system=system, report={self.name: entry}, warnings=warnings)
