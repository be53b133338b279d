"""From a space and a discretisation in y to the linear system of the spectral operator."""

from functools import partial

import numpy as np

from dolfrac.core import checks, linalg, parallel
from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array
from dolfrac.data.functions import InputFunction
from dolfrac.extension import cylinder
from dolfrac.extension.modes import Modes, extension_constant
from dolfrac.model.discretization import Discretization
from dolfrac.spaces.cylinder_function import CylinderFunction, extrudable
from dolfrac.spaces.grid_space import GridSpace
from dolfrac.spaces.mesh_space import MeshSpace
from dolfrac.spaces.separable_space import SeparableSpace
from dolfrac.spaces.space import Space
from dolfrac.spaces.tensor_grid import TensorGrid
from dolfrac.systems.kronecker import Kronecker
from dolfrac.systems.separable import MAX_SINES, SeparableSystem
from dolfrac.systems.system import MatrixSystem, Result, ShiftedSystem

_FACTORISED = 20_000  # a cylinder with more unknowns is preconditioned by its modes


def discretization(space: Space, f: InputFunction, modes: Modes, assembly: str) -> Discretization:
    if isinstance(space, SeparableSpace):
        return _separable(space, f, modes, assembly)
    return (_decoupled if assembly == "modes" else _on_cylinder)(space, space.load(f), modes)


def _decoupled(space: Space, load: Array, modes: Modes) -> Discretization:
    system = ShiftedSystem(space, load, modes.shifts, modes.amplitudes)

    def extend(result: Result) -> CylinderFunction:
        return CylinderFunction(space, system.members(result.coefficients()), modes.profiles, modes.heights())

    return Discretization(system, space, load, _extend=extend)


def _cylinder_structure(tensor_grid: TensorGrid, modes: Modes) -> Kronecker:
    volume = tensor_grid.cell_volume
    if not 1e-200 < volume < 1e200:
        raise InputError("The volume of a cell, and so the paper's matrix, is out of range. Use assembly='modes'.")
    stiffness, mass = modes.basis.nodal_matrices()
    first = np.eye(1, len(mass))[0]
    return Kronecker(
        tensor_grid, volume * mass, volume * stiffness, volume * extension_constant(modes.basis.s) * first, first
    )


def _hats(nodes: Array, y: Array) -> Array:
    return np.column_stack([np.interp(y, nodes, row) for row in np.eye(len(nodes))[:-1]])


def _on_cylinder(space: Space, load: Array, modes: Modes) -> Discretization:
    s, nodes = modes.basis.s, modes.basis.nodes
    layers = len(nodes) - 1
    couplings = space.tensor_grid.couplings() if space.tensor_grid else linalg.nonzeros(space.mass)
    what, cure = f"The cylinder with {space.size * layers:,} unknowns", "Use assembly='modes', or fewer layers."
    checks.require_memory(400.0 * couplings * layers, what, cure, parallel.count_machines(space.comm))
    if isinstance(space, MeshSpace) and extrudable(space) and space.plain:
        matrix = cylinder.assemble(space, nodes, 1 - 2 * s)
    else:
        stiffness_y, mass_y = modes.basis.nodal_matrices()
        matrix = linalg.kronecker_sum(space.stiffness, mass_y, space.mass, stiffness_y)
    rhs = np.outer(extension_constant(s) * load, np.eye(1, layers)).ravel()
    inverse = partial(_modal_inverse, space, modes) if space.size * layers > _FACTORISED else None
    system = MatrixSystem(space.comm, matrix, rhs, space.order, layers, inverse)
    system.kronecker = _cylinder_structure(space.tensor_grid, modes) if space.tensor_grid else None

    def extend(result: Result) -> CylinderFunction:
        return CylinderFunction(space, result.coefficients().reshape(-1, layers), partial(_hats, nodes), nodes)

    return Discretization(system, space, load, _extend=extend)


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


def _separable(space: SeparableSpace, f: InputFunction, modes: Modes, assembly: str) -> Discretization:
    tensor_grid, load = space.tensor_grid, space.load(f)
    if assembly == "modes":
        structure = Kronecker.of_modes(tensor_grid, modes.shifts, modes.amplitudes, 1.0)
    else:
        structure = _cylinder_structure(tensor_grid, modes)
    system = SeparableSystem(space, load, structure, modes.shifts, modes.amplitudes)

    def explicit(sines: bool) -> Discretization:
        few = system.in_sines() if sines else None
        if few is None:
            why = f"Only the classical solver can do without it, or the emulator for up to {MAX_SINES} sine modes."
            grid = (
                GridSpace(tensor_grid, why) if space.dim > 3 else MeshSpace(tensor_grid.box, lumped=tensor_grid.lumped)
            )
            return discretization(grid, f, modes, assembly)

        def extend(result: Result) -> CylinderFunction:
            columns = result.coefficients().reshape(-1, few.width)
            if assembly == "modes":
                return CylinderFunction(
                    few.space, columns / np.sqrt(tensor_grid.norms(modes.shifts)), modes.profiles, modes.heights()
                )
            return CylinderFunction(few.space, columns, partial(_hats, modes.basis.nodes), modes.basis.nodes)

        return Discretization(few, few.space, load, _extend=extend)

    def extend(result: Result) -> CylinderFunction:
        return CylinderFunction(space, result.coefficients(), modes.profiles, modes.heights())

    return Discretization(system, space, load, _extend=extend, _explicit=explicit)
