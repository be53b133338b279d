"""The methods `Extension` and `FiniteDifference`."""

from dataclasses import dataclass

from dolfrac.core import parallel
from dolfrac.core.errors import InputError
from dolfrac.extension.arrowhead import ArrowheadSystem
from dolfrac.extension.basis import Differences
from dolfrac.extension.enlarged import Enlarged
from dolfrac.extension.layering import Layering
from dolfrac.mesh.box import cell_dimension
from dolfrac.model.discretization import Discretization
from dolfrac.model.problem import Problem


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
    """

    _name = "extension"

    def _discretize(self, problem: Problem, tol: float, gridless: bool = False) -> Discretization:
        if problem.operator == "spectral":
            return self._on_space(problem, problem._space(gridless=gridless), tol)
        # Extend over nearly all of space, and hold U = 0 at y = 0 outside the domain.
        if self.y_mesh != "geometric":
            raise InputError(
                "The extension for the integral operator spans too many scales for P1 layers in y. "
                "Leave y_mesh, gamma and assembly at their defaults."
            )
        if cell_dimension(problem.domain) > (3 if problem._box else 2):
            raise InputError(
                "The integral operator is available on boxes in up to 3 dimensions, and on flat meshes in up "
                "to 2. For this domain, use the spectral operator."
            )
        space = problem._mesh_space(simplices=not problem._box)
        load = space.load(problem._f)
        enlarged = Enlarged(space, problem.s)
        spectrum = enlarged.spectrum()
        modes = parallel.on_root(space.comm, lambda: self._modes(problem.s, spectrum, tol / 2))
        report, warnings = self._assess(modes, spectrum, tol)
        warnings += enlarged.warnings
        report["extension"] |= {"enlarged_unknowns": enlarged.size, "split_quadrilaterals": space.split}
        system = ArrowheadSystem(enlarged, load, modes)
        return Discretization(
            system, space, load, report, warnings, lambda result: system.layered(result.coefficients())
        )


@dataclass(frozen=True, kw_only=True)
class FiniteDifference(Layering):
    """Central differences for the extension on a Box, in conservative form, so that they are symmetric.

    The arguments are those of `Extension`, with y_mesh "graded", the default, or "uniform". There is no
    mass matrix, whose condition number would be 3^d. Between the nodes, u is multilinear.
    """

    _name = "difference"
    _basis = Differences
    _y_meshes = ("graded", "uniform")

    def _discretize(self, problem: Problem, tol: float, gridless: bool = False) -> Discretization:
        if not problem._box or problem.operator != "spectral" or not problem._plain:
            raise InputError(
                "Finite differences solve for the plain spectral operator on a Box. Use the extension method."
            )
        return self._on_space(problem, problem._space(lumped=True, gridless=gridless), tol)
