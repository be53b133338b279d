"""The `Extension` method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfrac import checks, linalg, parallel
from dolfrac.discretization import Discretization
from dolfrac.domains.box import dimension
from dolfrac.domains.layered import Layered, extrudable
from dolfrac.domains.space import Space
from dolfrac.errors import InputError
from dolfrac.extension import cylinder, partition, weight
from dolfrac.extension.arrowhead import ArrowheadSystem
from dolfrac.extension.enlarged import Enlarged
from dolfrac.extension.modes import Interval, Modes, extension_constant
from dolfrac.kronecker import Kronecker
from dolfrac.parallel import Array
from dolfrac.problem import Problem
from dolfrac.system import MatrixSystem, Result, ShiftedSystem

_MAX_LAYERS = {"geometric": 100, "graded": 4096, "uniform": 4096}


@dataclass(frozen=True, kw_only=True)
class Extension:
    """Finite elements for div(y^(1-2s) grad U) = 0 on the cylinder over the domain; u is U at y = 0.

    What is left out is chosen from `tol` and the domain's spectrum. See arXiv:2505.01602, section 3. For the
    integral operator, the cylinder stands on a much larger domain, which is meshed for you.

    Args:
        y_mesh: "geometric" layers of high degree, or the paper's "graded" or "uniform" P1 layers. The
            default is geometric, but graded if `gamma` is given or `assembly` is "cylinder".
        layers: The number of cells in y.
        gamma: Graded nodes are height (k / layers)^gamma. The default is 3 / (2s) + 0.1.
        height: Where the cylinder is cut off.
        assembly: "cylinder" is the paper's matrix, from the UFL form in d + 1 dimensions. "modes" is the
            same discretisation decoupled in y, which is faster and far better conditioned.
    """

    y_mesh: str | None = None
    layers: int | None = None
    gamma: float | None = None
    height: float | None = None
    assembly: str = "modes"

    def __post_init__(self) -> None:
        checks.choice("assembly", self.assembly, ("modes", "cylinder"))
        if self.y_mesh is None:
            graded = self.assembly == "cylinder" or self.gamma is not None
            object.__setattr__(self, "y_mesh", "graded" if graded else "geometric")
        checks.choice("y_mesh", self.y_mesh, _MAX_LAYERS)
        if self.layers is not None:
            checks.integer(f"layers of a {self.y_mesh} mesh", self.layers, 1, _MAX_LAYERS[str(self.y_mesh)])
        if self.height is not None:
            checks.number("height", self.height, 1e-50, 1e50)
        if self.gamma is not None:
            checks.number("gamma", self.gamma, 0.01, 1e4)
            if self.y_mesh != "graded":
                raise InputError(f"gamma applies to y_mesh='graded', not {self.y_mesh!r}. Leave out one of them.")
        if self.assembly == "cylinder" and self.y_mesh == "geometric":
            raise InputError(
                "assembly='cylinder' is the paper's P1 matrix, and geometric layers have high degree. "
                "Use y_mesh='graded' or 'uniform', or assembly='modes'."
            )

    def _discretize(self, problem: Problem, tol: float) -> Discretization:
        if problem.operator == "integral":
            return self._enlarged(problem, tol)
        space = problem._space()
        load = space.load(problem._datum(problem.f, "f"))
        spectrum = space.spectrum(sharp=self != Extension())
        most = 1024 if self.assembly == "modes" else max(32, round(space.size ** (1 / space.dim)) + 1)
        modes = parallel.on_root(space.comm, lambda: self._modes(problem.s, spectrum, tol / 2, most))
        report, warnings = self._assess(problem.s, modes, spectrum, tol)
        if self.assembly == "cylinder":
            return _on_cylinder(space, load, modes, report, warnings)
        system = ShiftedSystem(space, load, modes.shifts, modes.amplitudes)

        def extend(result: Result) -> Layered:
            return Layered(space, system.members(result.coefficients()), modes.profiles, _heights(modes))

        return Discretization(system, space, load, report, warnings, extend)

    def _enlarged(self, problem: Problem, tol: float) -> Discretization:
        """The integral operator: extend over nearly all of space, and hold U = 0 at y = 0 outside the domain."""
        if self.y_mesh != "geometric":
            raise InputError(
                "The extension for the integral operator spans too many scales for P1 layers in y. "
                "Leave y_mesh, gamma and assembly at their defaults."
            )
        if dimension(problem.domain) > (3 if problem._box else 2):
            raise InputError(
                "The integral operator is available on boxes in up to 3 dimensions, and on flat meshes in up "
                "to 2. For this domain, use the spectral operator."
            )
        space = problem._space(simplices=not problem._box)
        load = space.load(problem._datum(problem.f, "f"))
        enlarged = Enlarged(space, problem.s)
        spectrum = enlarged.spectrum()
        modes = parallel.on_root(space.comm, lambda: self._modes(problem.s, spectrum, tol / 2, 0))
        report, warnings = self._assess(problem.s, modes, spectrum, tol)
        report["extension"] |= {"enlarged_unknowns": enlarged.size, "split_quadrilaterals": space.split}
        system = ArrowheadSystem(enlarged, load, modes)
        return Discretization(
            system, space, load, report, warnings, lambda result: system.layered(result.coefficients(), _heights(modes))
        )

    def _gamma(self, s: float) -> float:
        return 1.0 if self.y_mesh == "uniform" else float(self.gamma or partition.default_gamma(s))

    def _modes(self, s: float, spectrum: Interval, tol: float, most_layers: int) -> Modes:
        if self.y_mesh == "geometric":
            return partition.geometric(s, spectrum, tol, self.layers, self.height)
        return partition.graded(s, spectrum, tol, self._gamma(s), self.layers, self.height, most_layers)

    def _assess(self, s: float, modes: Modes, spectrum: Interval, tol: float) -> tuple[dict[str, Any], tuple[str, ...]]:
        """The report's entry, and a warning if the y direction misses `tol`."""
        errors, nodes = modes.errors(spectrum), modes.basis.nodes
        entry = {
            "y_mesh": self.y_mesh,
            "assembly": self.assembly,
            "layers": len(nodes) - 1,
            "height": self.height or float(nodes[-1]),
            "degree": modes.basis.degree,
            **({"gamma": self._gamma(s)} if self.y_mesh == "graded" else {}),
            "modes": len(modes.shifts),
            "y_error": float(errors.max()),
        }
        warnings = []
        if errors.max() > tol:
            needed = partition.default_height(spectrum, errors.max())
            cure = f"height={needed:.3g} or more" if self.height and self.height < 0.7 * needed else "more layers"
            warnings.append(
                f"The {self.y_mesh} y mesh (layers={entry['layers']}, height={entry['height']:.3g}) misses "
                f"tol={tol:g}: its relative error is {errors[0]:.1e} for the smoothest part of u, and up to "
                f"{errors.max():.1e}. Use {cure}, or the default Extension()."
            )
        if self.assembly == "cylinder":
            # Rows of the first layer sum to almost nothing, so rounding them acts like a reaction term.
            exponent = -2 * s * (modes.basis.log_tops[0] + np.log(spectrum[0]) / 2)
            rounding = np.finfo(float).eps * np.exp(min(exponent, 600)) / (2 - 2 * s) / extension_constant(s)
            if rounding > 1e-2 or nodes[1] < 1e-90 * nodes[-1]:
                raise InputError(
                    f"The first layer is {nodes[1]:.1e} thick, so rounding would ruin the cylinder's matrix. "
                    "Use assembly='modes', or a smaller gamma."
                )
            if rounding > tol:
                warnings.append(
                    f"Rounding in the cylinder's matrix may cost a relative error of {rounding:.0e}, because "
                    f"the first layer is {nodes[1]:.1e} thick. assembly='modes' does not suffer from that."
                )
        return {"extension": entry}, tuple(warnings)


def _heights(modes: Modes) -> Array:
    """The nodes in y, with a few more inside cells of high degree."""
    log_tops = modes.basis.log_tops
    steps = np.linspace(0, len(log_tops) - 1, (len(log_tops) - 1) * min(modes.basis.degree, 4) + 1)
    tops = np.exp(np.interp(steps, np.arange(len(log_tops)), log_tops))
    return np.r_[0.0, tops[tops > 1e-90 * tops[-1]]]


def _on_cylinder(
    space: Space, load: Array, modes: Modes, report: dict[str, Any], warnings: tuple[str, ...]
) -> Discretization:
    s, nodes = modes.basis.s, modes.basis.nodes
    layers = len(nodes) - 1
    cure = "Use assembly='modes', or fewer layers."
    what = f"The cylinder with {space.size * layers:,} unknowns"
    checks.require_memory(2e3 * space.dim**2 * space.size * layers, what, cure, parallel.machines(space.comm))
    stiffness_y, mass_y = weight.nodal_matrices(nodes, 1 - 2 * s)
    if extrudable(space):
        matrix = cylinder.assemble(space, nodes, 1 - 2 * s)
    else:
        matrix = linalg.kronecker_sum(space.stiffness, mass_y, space.mass, stiffness_y)
    rhs = np.outer(extension_constant(s) * load, np.eye(layers)[0]).ravel()

    def hats(y: Array) -> Array:
        return np.column_stack([np.interp(y, nodes, row) for row in np.eye(layers + 1)[:-1]])

    def extend(result: Result) -> Layered:
        return Layered(space, result.coefficients().reshape(-1, layers), hats, nodes)

    system = MatrixSystem(space.comm, matrix, rhs, space.order, layers)
    if space.sides:
        volume, first = space.sides.cell_volume, np.eye(layers)[0]
        system.kronecker = Kronecker(
            space.sides, volume * mass_y, volume * stiffness_y, volume * extension_constant(s) * first, first
        )
    return Discretization(system, space, load, report, warnings, extend)
