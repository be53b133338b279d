"""Adapting a mesh for the integral operator: degree 1 on shapely cells, since its form loses digits on thin ones.

Solves are dear and refinement is cheap. So one step refines many times, led by a forecast of the error in each cell.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfrac.core import parallel
from dolfrac.core.parallel import Array
from dolfrac.drivers.differences import cell_volumes, own_cells, source_cells
from dolfrac.mesh.boundary import boundary_facets
from dolfrac.mesh.refinement import balanced, refined
from dolfrac.model.mesh_error import MeshError
from dolfrac.model.problem import Problem
from dolfrac.model.solution import Solution

_GROWTH = 10  # of the number of cells in one step, at most
_INLAND = 0.01  # the squared error in the second layer of cells, against that in the first
_BULK = 0.7  # the cells that are refined at once hold this share of the squared error
_ROUNDS = 100


@dataclass(frozen=True)
class ShapelyGrading:
    """The `Grading` of the integral operator."""

    problem: Problem

    @classmethod
    def start(cls, problem: Problem) -> "ShapelyGrading":
        return cls(problem)

    def finer(self, solution: Solution, error: MeshError, target: float) -> "ShapelyGrading":
        mesh, s = self.problem.domain, self.problem.s
        assert isinstance(mesh, Mesh)
        order = np.argsort(source_cells(solution.u.function_space.mesh, mesh))
        coastal = _touches_boundary(mesh)
        first = _Forecast(mesh, s, coastal, np.where(coastal, error.squares[order], error.rough[order]))
        forecast, square = first, error.relative**2
        spread, gains = max(square - first.local, 0), first.squares
        for _ in range(_ROUNDS):
            forecast = forecast.refining(_largest(mesh.comm, gains, min(_BULK, 2 * (1 - target**2 / square))))
            # What has spread from other cells falls with their error, but no faster than the energy's does.
            with_cells, with_energy = forecast.local / first.local, (forecast.energy / first.energy) ** 2
            square, gains = forecast.local + spread * max(with_cells, with_energy), forecast.squares
            if square <= target**2 or forecast.count > _GROWTH * first.count:
                break
            if with_energy > with_cells:
                gains = gains + 2 * spread * with_energy * forecast.energies / forecast.energy
        return ShapelyGrading(replace(self.problem, domain=balanced(forecast.mesh)))


class _Forecast:
    """The squared error that arises in each own cell of a mesh. Collective.

    Attributes:
        energies: The same in the energy norm, up to a factor.
        local, energy: The sums of `squares` and of `energies` over all ranks.
    """

    def __init__(self, mesh: Mesh, s: float, coastal: Array, squares: Array) -> None:
        self.mesh, self.s, self.coastal, self.squares = mesh, s, coastal, squares
        self.sizes = cell_volumes(mesh) ** (1 / mesh.topology.dim)
        self.energies = squares * self.sizes ** (-2 * s)
        self.local, self.energy = (mesh.comm.allreduce(each.sum()) or math.ulp(0) for each in (squares, self.energies))
        self.count = mesh.topology.index_map(mesh.topology.dim).size_global

    def refining(self, marked: Array) -> "_Forecast":
        """u grows like the distance to the power s, so the error is like h^s at the boundary, and h^2 elsewhere."""
        step = refined(self.mesh, marked)
        dim, coastal, parents = self.mesh.topology.dim, _touches_boundary(step.mesh), step.parents
        ratios = cell_volumes(step.mesh) ** (1 / dim) / self.sizes[parents]
        factors = np.where(self.coastal[parents], ratios ** (2 * self.s) * np.where(coastal, 1, _INLAND), ratios**4)
        return _Forecast(step.mesh, self.s, coastal, self.squares[parents] * ratios**dim * factors)


def _touches_boundary(mesh: Mesh) -> Array:
    """Whether each own cell has a vertex on the boundary. Collective."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    on_boundary = fem.locate_dofs_topological(V, mesh.topology.dim - 1, boundary_facets(mesh))
    return np.isin(V.dofmap.list[own_cells(mesh)], on_boundary).any(axis=1)


def _largest(comm: parallel.Comm, gains: Array, share: float) -> Array:
    """The cells with the largest gains, which together have that share of the sum. Collective."""
    top = parallel.max_over_ranks(comm, gains, 0) or 1.0
    grades = (-16 * np.log2((gains / top).clip(2.0**-60)) + 0.3).astype(int)
    sums = np.cumsum(parallel.sum_over_ranks(comm, np.bincount(grades, gains, 1000).astype(float)))
    return np.flatnonzero(grades <= np.searchsorted(sums, share * sums[-1]))
