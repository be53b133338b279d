"""Adapting a mesh for the integral operator: degree 1 on shapely cells, since its form loses digits on thin ones.

Only the cells at the boundary are sliced, and so mildly that no digit that matters is lost. That saves most unknowns.
Solves are dear and refinement is cheap. So one step refines many times, led by a forecast of the error in each cell.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core import parallel
from dolfrac.core.parallel import Array
from dolfrac.drivers.differences import cell_volumes, source_cells
from dolfrac.mesh.children import own_vertices
from dolfrac.mesh.dirichlet_boundary import DirichletBoundary
from dolfrac.mesh.refinement import Refinement, balanced, refined, split_edges
from dolfrac.model.mesh_error import MeshError
from dolfrac.model.problem import Problem
from dolfrac.model.solution import Solution

_CUTS = {1: (), 2: (0.3, 0.25), 3: (0.2,)}  # by dimension: where the edges that leave the boundary are cut, in turn
_GROWTH = 10  # of the number of cells in one step, at most
_INLAND = 0.003  # the squared error beside a cell at the boundary, against that in it if it has no layers
_INTERPOLANT = 20  # the squared error of the linear interpolant of a smooth function, against its rough part
_LAYER_COST = 2  # the unknowns that a cut adds when a cell is refined, against those of the refinement itself
_BULK = 0.7  # the cells that are refined at once hold this share of the squared error
_ROUNDS = 100


@dataclass(frozen=True)
class ShapelyGrading:
    """A `Grading`. `base` is the problem on the shapely mesh, whose edges at the boundary get the `cuts`."""

    base: Problem
    cuts: tuple[float, ...] = ()

    @classmethod
    def start(cls, problem: Problem) -> "ShapelyGrading":
        """The first step, which is on the problem's own mesh of simplices."""
        return cls(problem)

    @cached_property
    def problem(self) -> Problem:
        return replace(self.base, domain=self._layers.mesh)

    @cached_property
    def _layers(self) -> Refinement:
        layers = Refinement.none(self.base.domain)
        for depth in self.cuts:
            layers = layers.then(_cut_near_boundary(layers.mesh, depth))
        return layers

    def finer(self, solution: Solution, error: MeshError, target: float) -> "ShapelyGrading":
        mesh, s = self.base.domain, self.base.s
        cuts, coastal = _CUTS[mesh.topology.dim], _touches_boundary(mesh)
        parents = self._layers.parents[source_cells(solution.u.function_space.mesh, self._layers.mesh)]
        whole, rough = (np.bincount(parents, part, len(coastal)) for part in (error.squares, error.rough))
        # As s nears 1, u_h nears the interpolant, most of whose error is linear in each cell, and yet arises there.
        local = np.where(coastal, whole, np.minimum(whole, rough * _INTERPOLANT**s))
        first = _Forecast(mesh, s, math.prod(self.cuts), coastal, local)
        forecast, spread = first.thinning(math.prod(cuts)), max(error.relative**2 - first.local, 0)
        for turn in range(_ROUNDS):
            # What has spread from other cells falls with their error, but no faster than the energy's does.
            with_cells, with_energy = forecast.local / first.local, (forecast.energy / first.energy) ** 2
            square, gains = forecast.local + spread * max(with_cells, with_energy), forecast.squares
            if (turn or cuts != self.cuts) and (square <= target**2 or forecast.count > _GROWTH * first.count):
                break
            if with_energy > with_cells:
                gains = gains + 2 * spread * with_energy * forecast.energies / forecast.energy
            gains = gains / np.where(forecast.coastal, 1 + _LAYER_COST * len(cuts), 1)
            forecast = forecast.refining(_largest(mesh.comm, gains, min(_BULK, 1.5 * (1 - target**2 / square))))
        return ShapelyGrading(replace(self.base, domain=balanced(forecast.mesh)), cuts)


class _Forecast:
    """The squared error that arises in each own cell of a mesh. Collective.

    u grows like the distance to the power s, so its error is like h^s in the `coastal` cells, which touch the
    boundary, and like h^2 elsewhere. `depth` is the share of a coastal cell that its thinnest layer takes.

    Attributes:
        energies: The same in the energy norm, up to a factor.
        local, energy: The sums of `squares` and of `energies` over all ranks.
    """

    def __init__(self, mesh: Mesh, s: float, depth: float, coastal: Array, squares: Array) -> None:
        self.mesh, self.s, self.depth, self.coastal, self.squares = mesh, s, depth, coastal, squares
        self.sizes = cell_volumes(mesh) ** (1 / mesh.topology.dim)
        self.energies = squares * (self.sizes * np.where(coastal, depth, 1)) ** (-2 * s)
        self.local, self.energy = (mesh.comm.allreduce(each.sum()) or 1e-300 for each in (squares, self.energies))
        self.count = mesh.topology.index_map(mesh.topology.dim).size_global

    def _left_by(self, depth: float) -> float:
        """The share of a coastal cell's squared error that layers leave."""
        return float(depth ** (2 * self.s + 1) + 2 * _INLAND)

    def thinning(self, depth: float) -> "_Forecast":
        factors = np.where(self.coastal, self._left_by(depth) / self._left_by(self.depth), 1)
        return _Forecast(self.mesh, self.s, depth, self.coastal, self.squares * factors)

    def refining(self, marked: Array) -> "_Forecast":
        step = refined(self.mesh, marked)
        dim, coastal, parents = self.mesh.topology.dim, _touches_boundary(step.mesh), step.parents
        ratios = cell_volumes(step.mesh) ** (1 / dim) / self.sizes[parents]
        near = ratios ** (2 * self.s) * np.where(coastal, 1, _INLAND / self._left_by(self.depth))
        factors = ratios**dim * np.where(self.coastal[parents], near, ratios**4)
        return _Forecast(step.mesh, self.s, self.depth, coastal, self.squares[parents] * factors)


def _cut_near_boundary(mesh: Mesh, depth: float) -> Refinement:
    fixed = DirichletBoundary(mesh, None).fixed
    return split_edges(mesh, lambda ends: np.array([np.nan, depth, 1 - depth, np.nan])[fixed[ends] @ [1, 2]])


def _touches_boundary(mesh: Mesh) -> Array:
    """Whether each own cell has a vertex on the boundary. Collective."""
    return DirichletBoundary(mesh, None).fixed[own_vertices(mesh)].any(axis=1)


def _largest(comm: parallel.Comm, gains: Array, share: float) -> Array:
    """The cells with the largest gains, which together have that share of the sum. Collective."""
    top = parallel.max_over_ranks(comm, gains, 0) or 1.0
    grades = (-16 * np.log2((gains / top).clip(2.0**-60)) + 0.3).astype(int)
    sums = np.cumsum(parallel.sum_over_ranks(comm, np.bincount(grades, gains, 1000).astype(float)))
    return np.flatnonzero(grades <= np.searchsorted(sums, share * sums[-1]))
