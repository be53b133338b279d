"""The spectral operator, from a space and a discretisation in y."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dolfrac.core import checks, linalg, parallel
from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array
from dolfrac.extension import cylinder, partition
from dolfrac.extension.modes import Modes, extension_constant
from dolfrac.model.operator import DiscreteOperator, Invert
from dolfrac.spaces.cylinder_function import CylinderFunction, extrudable
from dolfrac.spaces.grid_space import GridSpace
from dolfrac.spaces.mesh_space import MeshSpace
from dolfrac.spaces.separable_space import SeparableSpace
from dolfrac.spaces.space import Space, Values
from dolfrac.spaces.tensor_grid import TensorGrid
from dolfrac.systems.eigenpairs import Pencil
from dolfrac.systems.kronecker import Kronecker
from dolfrac.systems.separable import MAX_SINES, SeparableSystem
from dolfrac.systems.shifted import ShiftedSystem
from dolfrac.systems.solver import Result, SystemNeed
from dolfrac.systems.system import LinearSystem, MatrixSystem

_FACTORISED = 20_000  # a cylinder with more unknowns is preconditioned by its modes
_FACTORISED_IN_3D = 30_000  # a larger stiffness matrix is left to the solver


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectralExtension(DiscreteOperator):
    """The power s of the space's stiffness matrix K, relative to its mass matrix M.

    Attributes:
        tol: What the y direction may cost.
        on_cylinder: Gives U from this rank's part of a solution x.
    """

    tol: float
    modes: Modes
    on_cylinder: Callable[[Values], CylinderFunction]

    def image(self, invert: Invert) -> linalg.Map:
        """L^s u = L^(s - 1) (L u), and the load of L u is K u."""
        spectrum = self.space.spectrum()
        modes = parallel.on_root(self.space.comm, lambda: partition.geometric(1 - self.s, spectrum, self.tol))
        solve = invert(ShiftedSystem(self.space, modes.shifts, modes.amplitudes))
        stiffness = linalg.multiplier(self.space.stiffness)
        return lambda values: solve(stiffness(values))

    def form(self, invert: Invert) -> linalg.Map:
        image, mass = self.image(invert), linalg.multiplier(self.space.mass)
        return lambda values: mass(image(values))

    def shifted(self, constant: float) -> LinearSystem:
        return ShiftedSystem(self.space, *parallel.on_root(self.space.comm, lambda: self.modes.shifted(constant)))

    def pencil(self, invert: Invert) -> Pencil:
        """K itself, so the y direction costs the eigenvalues nothing."""
        space = self.space
        if space.tensor_grid or (space.dim == 3 and space.size > _FACTORISED_IN_3D):
            shift = np.array([1e16 / space.spectrum()[0]])  # so large that M is lost in shift K + M
            inverse = invert(ShiftedSystem(space, shift, np.sqrt(shift)))
        else:
            inverse = linalg.factorised(space.stiffness)
        return Pencil(linalg.multiplier(space.stiffness), inverse, self.s)

    def extension(self, result: Result) -> CylinderFunction:
        return self.on_cylinder(result.coefficients())

    def rounding_warnings(self, values: Values, tol: float) -> tuple[str, ...]:
        return self.space.rounding_warnings(values, self.s, tol)


@dataclass(frozen=True, eq=False, kw_only=True)
class GridlessExtension(SpectralExtension):
    """The same on a box, for loads that are sums of products."""

    system: SeparableSystem
    assembly: str

    def meeting(self, need: SystemNeed, load: Values) -> DiscreteOperator:
        if need == "structure":
            return self
        grid, modes = self.system.space.tensor_grid, self.modes
        few = self.system.in_sines(load) if need == "blocks" else None
        if few is None:
            why = f"Only the classical solver can do without it, or the emulator for up to {MAX_SINES} sine modes."
            space = GridSpace(grid, why) if self.space.dim > 3 else MeshSpace(grid.box, lumped=grid.lumped)
            explicit = on_space(space, modes, self.assembly, self.tol)
            return replace(explicit, report=self.report, warnings=self.warnings)

        def on_cylinder(x: Array) -> CylinderFunction:
            columns = x.reshape(-1, few.width)
            if self.assembly == "cylinder":
                return _of_layers(few.space, modes, columns)
            return _of_modes(few.space, modes, columns / np.sqrt(grid.norms(modes.shifts)))

        shared = {name: getattr(self, name) for name in ("s", "tol", "modes", "report", "warnings")}
        return SpectralExtension(space=few.space, system=few, on_cylinder=on_cylinder, **shared)


def on_space(space: Space, modes: Modes, assembly: str, tol: float) -> SpectralExtension:
    """The operator on a space with a grid or a mesh. Collective."""
    operator = partial(SpectralExtension, space=space, s=modes.basis.s, tol=tol, modes=modes)
    if assembly == "modes":
        family = ShiftedSystem(space, modes.shifts, modes.amplitudes)
        return operator(system=family, on_cylinder=lambda x: _of_modes(space, modes, family.members(x)))
    system = _cylinder_system(space, modes)
    return operator(system=system, on_cylinder=lambda x: _of_layers(space, modes, x.reshape(-1, system.width)))


def without_grid(space: SeparableSpace, modes: Modes, assembly: str, tol: float) -> GridlessExtension:
    grid = space.tensor_grid
    if assembly == "modes":
        structure = Kronecker.of_modes(grid, modes.shifts, modes.amplitudes, 1.0)
    else:
        structure = _cylinder_structure(grid, modes)
    return GridlessExtension(
        space=space,
        s=modes.basis.s,
        system=SeparableSystem(space, structure, modes.shifts, modes.amplitudes),
        tol=tol,
        modes=modes,
        assembly=assembly,
        on_cylinder=partial(_of_modes, space, modes),
    )


def _of_modes(space: Space, modes: Modes, columns: Values) -> CylinderFunction:
    return CylinderFunction(space, columns, modes.profiles, modes.heights())


def _of_layers(space: Space, modes: Modes, columns: Array) -> CylinderFunction:
    nodes = modes.basis.nodes

    def hats(y: Array) -> Array:
        return np.column_stack([np.interp(y, nodes, row) for row in np.eye(len(nodes))[:-1]])

    return CylinderFunction(space, columns, hats, nodes)


def _cylinder_system(space: Space, modes: Modes) -> MatrixSystem:
    s, nodes, grid = modes.basis.s, modes.basis.nodes, space.tensor_grid
    layers = len(nodes) - 1
    couplings = grid.couplings() if grid else linalg.nonzeros(space.mass)
    what, cure = f"The cylinder with {space.size * layers:,} unknowns", "Use assembly='modes', or fewer layers."
    checks.require_memory(400.0 * couplings * layers, what, cure, parallel.count_machines(space.comm))
    if isinstance(space, MeshSpace) and extrudable(space) and space.plain:
        matrix = cylinder.assemble(space, nodes, 1 - 2 * s)
    else:
        stiffness_y, mass_y = modes.basis.nodal_matrices()
        matrix = linalg.kronecker_sum(space.stiffness, mass_y, space.mass, stiffness_y)
    inverse = partial(_modal_inverse, space, modes) if space.size * layers > _FACTORISED else None
    system = MatrixSystem(space.comm, matrix, space.order, extension_constant(s) * np.eye(1, layers)[0], inverse)
    system.kronecker = _cylinder_structure(grid, modes) if grid else None
    return system


def _cylinder_structure(tensor_grid: TensorGrid, modes: Modes) -> Kronecker:
    volume = tensor_grid.cell_volume
    if not 1e-200 < volume < 1e200:
        raise InputError("The volume of a cell, and so the paper's matrix, is out of range. Use assembly='modes'.")
    stiffness, mass = modes.basis.nodal_matrices()
    first = np.eye(1, len(mass))[0]
    return Kronecker(
        tensor_grid, volume * mass, volume * stiffness, volume * extension_constant(modes.basis.s) * first, first
    )


def _modal_inverse(space: Space, modes: Modes) -> linalg.Map:
    """The inverse of the cylinder's matrix, up to rounding, by solves on the base alone."""
    vectors = modes.basis(modes.basis.nodes[:-1], modes.vectors)
    if space.tensor_grid:
        solvers = [
            space.distributed_grid.sine_filter(partial(lambda mu, lam: 1 / (1 + mu * lam), mu)) for mu in modes.shifts
        ]
    else:
        solvers = [linalg.factorised(space.combined(mu, 1)) for mu in modes.shifts]

    def inverse(residual: Array) -> Array:
        columns = (residual.reshape(-1, len(vectors)) @ vectors).T
        return (
            np.column_stack([solve(column) for solve, column in zip(solvers, columns, strict=True)]) @ vectors.T
        ).ravel()

    return inverse
