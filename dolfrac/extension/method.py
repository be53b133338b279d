"""The methods `Extension` and `FiniteDifference`."""

from dataclasses import dataclass
from typing import ClassVar

from dolfrac.core import parallel
from dolfrac.core.errors import InputError
from dolfrac.extension.arrowhead import ArrowheadSystem, IntegralExtension
from dolfrac.extension.basis import Differences
from dolfrac.extension.enlarged import Enlarged
from dolfrac.extension.layering import Layering
from dolfrac.mesh.box import cell_dimension
from dolfrac.model.laplacian import FractionalLaplacian, Kind
from dolfrac.model.operator import DiscreteOperator


@dataclass(frozen=True, kw_only=True)
class Extension(Layering):
    """Finite elements for div(y^(1-2s) grad U) = 0 on the cylinder over the domain; u is U at y = 0.

    What is left out is chosen from `tol` and the domain's spectrum. See arXiv:2505.01602, section 3. For the
    integral operator, the cylinder stands on a much larger domain, which is meshed for you.

    Args:
        y_mesh: "geometric" layers of high degree, or the paper's "graded" or "uniform" P1 layers. The
            default is geometric, but graded if `gamma` is given or `assembly` is "cylinder".
        layers: The number of cells in y. If it is left out, the modes are compressed to a few, and a
            cylinder gets no more layers than the domain has cells across, or 32.
        gamma: Graded nodes are height (k / layers)^gamma. The default is 3 / (2s) + 0.1.
        height: Where the cylinder is cut off.
        assembly: "cylinder" is the paper's matrix, from the UFL form in d + 1 dimensions. "modes" is the
            same discretisation decoupled in y, which is faster and far better conditioned.

    Example:
        >>> problem = dolfrac.Problem(dolfrac.Box([(0, np.pi)], 32), s=0.5, f="sin(x)")
        >>> dolfrac.solve(problem, dolfrac.Extension(y_mesh="graded"), tol=1e-3)([[np.pi / 2]]).round(2)
        array([1.])
    """

    name = "extension"
    kinds: ClassVar[tuple[Kind, ...]] = ("spectral", "integral")

    def suits(self, laplacian: FractionalLaplacian) -> bool:
        return True

    def discretize(
        self, laplacian: FractionalLaplacian, s: float, tol: float, gridless: bool = False
    ) -> DiscreteOperator:
        if laplacian.kind == "spectral":
            return self._spectral(laplacian.space(gridless=gridless), s, tol)
        # Extend over nearly all of space, and hold U = 0 at y = 0 outside the domain.
        if self.y_mesh != "geometric":
            raise InputError(
                "The extension for the integral operator spans too many scales for P1 layers in y. "
                "Leave y_mesh, gamma and assembly at their defaults."
            )
        if cell_dimension(laplacian.domain) > (3 if laplacian.box else 2):
            raise InputError(
                "The extension for the integral operator works on boxes in up to 3 dimensions, and on flat meshes in "
                f"up to 2. For this domain, use the {'spectral operator' if laplacian.box else 'nonlocal method'}."
            )
        space = laplacian.mesh_space(simplices=not laplacian.box)
        enlarged = Enlarged(space, s)
        spectrum = enlarged.spectrum()
        modes = parallel.on_root(space.comm, lambda: self._modes(s, spectrum, tol / 2))
        report, warnings = self._assess(modes, spectrum, tol)
        warnings += enlarged.warnings
        report["extension"] |= {"enlarged_unknowns": enlarged.size, "split_quadrilaterals": space.split}
        return IntegralExtension(
            space=space, s=s, system=ArrowheadSystem(enlarged, modes), report=report, warnings=warnings
        )


@dataclass(frozen=True, kw_only=True)
class FiniteDifference(Layering):
    """Central differences for the extension on a Box, in conservative form, so that they are symmetric.

    The arguments are those of `Extension`, with y_mesh "graded", the default, or "uniform". There is no
    mass matrix, whose condition number would be 3^d. Between the nodes, u is multilinear.

    Example:
        >>> problem = dolfrac.Problem(dolfrac.Box([(0, np.pi)], 32), s=0.5, f="sin(x)")
        >>> dolfrac.solve(problem, dolfrac.FiniteDifference(), tol=1e-3)([[np.pi / 2]]).round(2)
        array([1.])
    """

    name = "difference"
    kinds: ClassVar[tuple[Kind, ...]] = ("spectral",)
    _basis = Differences
    _y_meshes = ("graded", "uniform")

    def suits(self, laplacian: FractionalLaplacian) -> bool:
        return bool(laplacian.box and laplacian.kind == "spectral" and laplacian.is_plain)

    def discretize(
        self, laplacian: FractionalLaplacian, s: float, tol: float, gridless: bool = False
    ) -> DiscreteOperator:
        if not self.suits(laplacian):
            raise InputError(
                "Finite differences solve for the plain spectral operator on a Box. Use the extension method."
            )
        return self._spectral(laplacian.space(lumped=True, gridless=gridless), s, tol)
