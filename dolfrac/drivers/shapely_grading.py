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
from dolfrac.mesh.refinement import Refinement, balanced, refined, split_edges
from dolfrac.mesh.singular_parts import SingularParts
from dolfrac.model.mesh_error import MeshError
from dolfrac.model.problem import Problem
from dolfrac.model.solution import Solution

_CUTS = {1: (), 2: (0.3, 0.25), 3: (0.2,)}  # by dimension: where the edges that leave the boundary are cut, in turn
_GROWTH = 10  # of the number of cells in one step, at most
_INLAND = 0.002  # the squared error beside a cell at the boundary, against that in it if it has no layers
_INTERPOLANT = 20  # the squared error of the linear interpolant of a smooth function, against its rough part
_LAYER_COST = 2  # the unknowns that a cut adds when a cell is refined, against those of the refinement itself
_ALL_LAYERS = 1.3  # the singular squared error in all layers of a cell, against that in the thinnest
_BULK = 0.6  # the cells that are refined at once hold this share of the squared error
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
        first, cuts = self._measured(solution, error), _CUTS[self._layers.mesh.topology.dim]
        forecast, spread = first.thinning(math.prod(cuts)), max(error.relative**2 - first.local, 0)
        for turn in range(_ROUNDS):
            # What has spread from other cells falls with their error, but no faster than the energy's does.
            with_cells, with_energy = forecast.local / first.local, (forecast.energy / first.energy) ** 2
            square, gains = forecast.local + spread * max(with_cells, with_energy), forecast.singular + forecast.smooth
            if (turn or cuts != self.cuts) and (square <= target**2 or forecast.count > _GROWTH * first.count):
                break
            if with_energy > with_cells:
                gains = gains + 2 * spread * with_energy * forecast.energies / forecast.energy
            gains = gains / np.where(forecast.coastal, 1 + _LAYER_COST * len(cuts), 1)
            share = np.clip(1 - target**2 / square, 0.15, _BULK)
            forecast = forecast.refining(_largest(first.mesh.comm, gains, share))
        return ShapelyGrading(replace(self.base, domain=balanced(forecast.mesh)), cuts)

    def _measured(self, solution: Solution, error: MeshError) -> "_Forecast":
        """The error of the solution on the layers, gathered in the cells of the base mesh."""
        mesh, s, layers = self.base.domain, self.base.s, self._layers
        cells, coastal = source_cells(solution.u.function_space.mesh, layers.mesh), _touches_boundary(mesh)
        # As s nears 1, u_h nears the interpolant, most of whose error is linear in each cell, and yet arises there.
        local = np.minimum(error.squares, error.rough * _INTERPOLANT**s)
        thinnest = _touches_boundary(layers.mesh)[cells]
        whole, singular = (
            np.bincount(layers.parents[cells], part, len(coastal)).astype(float)
            for part in (np.where(thinnest, error.squares, local), error.squares * thinnest * _ALL_LAYERS)
        )
        singular = np.minimum(singular, whole)
        return _Forecast(mesh, s, math.prod(self.cuts), coastal, singular, whole - singular)


@dataclass(frozen=True)
class _Forecast:
    """The squared error that arises in each own cell of a mesh. All is collective.

    Attributes:
        depth: The share of a `coastal` cell, which touches the boundary, that its thinnest layer takes.
        singular: The part that is due to u growing like the distance to the power s. That error is like h^s.
        smooth: The rest, whose error is like h^2.
    """

    mesh: Mesh
    s: float
    depth: float
    coastal: Array
    singular: Array
    smooth: Array

    @property
    def count(self) -> int:
        return int(self.mesh.topology.index_map(self.mesh.topology.dim).size_global)

    @cached_property
    def sizes(self) -> Array:
        return cell_volumes(self.mesh) ** (1 / self.mesh.topology.dim)

    @cached_property
    def energies(self) -> Array:
        """The squared errors in the energy norm, up to a factor."""
        return (self.singular / self.depth ** (2 * self.s) + self.smooth) / self.sizes ** (2 * self.s)

    @cached_property
    def local(self) -> float:
        return float(self.mesh.comm.allreduce((self.singular + self.smooth).sum())) or 1e-300

    @cached_property
    def energy(self) -> float:
        return float(self.mesh.comm.allreduce(self.energies.sum())) or 1e-300

    def _left_by(self, depth: float) -> float:
        """The share of a coastal cell's singular error that layers leave."""
        return float(depth ** (2 * self.s + 1) + _INLAND)

    def thinning(self, depth: float) -> "_Forecast":
        """With thinner layers. Until a cell has some, a part of its error may be smooth, and more so as s nears 1."""
        if depth == self.depth:
            return self
        singular = self.singular * self._left_by(depth) / self._left_by(self.depth)
        return replace(self, depth=depth, singular=singular, smooth=self.smooth + self.singular * self.s**3 / 2)

    def refining(self, marked: Array) -> "_Forecast":
        step = refined(self.mesh, marked)
        dim, coastal, parents = self.mesh.topology.dim, _touches_boundary(step.mesh), step.parents
        ratios = cell_volumes(step.mesh) ** (1 / dim) / self.sizes[parents]
        singular = self.singular[parents] * ratios ** (dim + 2 * self.s)
        smooth = self.smooth[parents] * ratios ** (dim + 4) + ~coastal * singular * _INLAND / self._left_by(self.depth)
        return replace(self, mesh=step.mesh, coastal=coastal, singular=singular * coastal, smooth=smooth)


def _cut_near_boundary(mesh: Mesh, depth: float) -> Refinement:
    fixed = SingularParts(mesh, None).dirichlet.holds
    return split_edges(mesh, lambda ends: np.array([np.nan, depth, 1 - depth, np.nan])[fixed[ends] @ [1, 2]])


def _touches_boundary(mesh: Mesh) -> Array:
    """Whether each own cell has a vertex on the boundary. Collective."""
    return SingularParts(mesh, None).dirichlet.holds[own_vertices(mesh)].any(axis=1)


def _largest(comm: parallel.Comm, gains: Array, share: float) -> Array:
    """The cells with the largest gains, which together have that share of the sum. Collective."""
    top = parallel.max_over_ranks(comm, gains, 0) or 1.0
    grades = (-16 * np.log2((gains / top).clip(2.0**-60)) + 0.3).astype(int)
    sums = np.cumsum(parallel.sum_over_ranks(comm, np.bincount(grades, gains, 1000).astype(float)))
    return np.flatnonzero(grades <= np.searchsorted(sums, share * sums[-1]))
