"""Meshes for the spectral operator: thin layers along the Dirichlet boundary of a shapely base mesh.

Near that boundary u behaves like dist^(2s). With elements of degree p, n layers at the depths (k / n)^gamma of a base
cell, for gamma = (p + 1) / (2s + 1/2), leave an error like n^-(p + 1). The error in the thinnest layers sets n. The
rest is removed by refining the base mesh, which finds corners, jumps and peaks.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core import checks, defaults, parallel
from dolfrac.core.parallel import Array, Comm
from dolfrac.mesh.boundary_layers import Layers, layered
from dolfrac.mesh.children import own_vertices
from dolfrac.mesh.dirichlet_boundary import DirichletBoundary
from dolfrac.mesh.refinement import balanced, curved, refined, split_edges
from dolfrac.model.mesh_error import MeshError
from dolfrac.model.problem import Problem
from dolfrac.model.solution import Solution

_TOP_DEGREE = 3
_FIRST_LAYERS = 2
_FIRST_UNKNOWNS = 20_000  # the first step takes the highest degree that has about this many, or fewer
_THINNEST = 1e-12  # a layer, against the coordinates, which rounding must leave it several digits of
_LONGEST_STEP = 40  # the error is foreseen to fall by at most this factor
_LAYER_SHARE = 3.0  # the squared error that more layers remove, against that in the thinnest two
_ROUNDS = {1: 6, 2: 6, 3: 2}  # of refinement in one step, by dimension
_BYTES_AN_UNKNOWN = {1: 3e3, 2: 6e3, 3: 40e3}  # for a solve and the estimate of its error


@dataclass(frozen=True)
class LayeredGrading:
    """A `Grading`. `base` is the problem on the base mesh, whose cells at the boundary get `count` layers."""

    base: Problem
    count: int
    may_raise_degree: bool

    @classmethod
    def start(cls, problem: Problem, max_unknowns: float) -> "LayeredGrading":
        """The first step, for a problem from `refinable`. Collective."""
        mesh, degree, free = problem.domain, problem.degree, isinstance(problem.degree, defaults.DefaultInt)
        if free:
            room = min(_FIRST_UNKNOWNS, max_unknowns / 3)
            degree = max(p for p in range(1, _TOP_DEGREE + 1) if p == 1 or _unknowns(mesh, p) <= room)
        return cls(_based_on(problem, curved(mesh, _TOP_DEGREE), degree), _FIRST_LAYERS, free)

    @cached_property
    def problem(self) -> Problem:
        mesh, comm = self._layers.mesh, self._comm
        unknowns, machines = _unknowns(mesh, self.base.degree), parallel.count_machines(comm)
        with parallel.raise_on_all_ranks(comm):
            needed = unknowns * _BYTES_AN_UNKNOWN[mesh.topology.dim]
            checks.require_memory(needed, f"A step with {unknowns:.2g} unknowns", "Ask for less.", machines)
        return replace(self.base, domain=mesh)

    @property
    def _comm(self) -> Comm:
        return parallel.persistent_comm(self.base.domain.comm)

    @cached_property
    def _layers(self) -> Layers:
        mesh, gamma = self.base.domain, max(1, (self.base.degree + 1) / (2 * self.base.s + 0.5))
        fixed, vertices = _boundary(self.base, mesh).fixed, own_vertices(mesh)
        corners = mesh.geometry.x[vertices[fixed[vertices].any(axis=1)]]
        ratios = np.abs(corners).max(axis=(1, 2)) / np.ptp(corners, axis=1).max(axis=1)
        thinnest = min(_THINNEST * parallel.max_over_ranks(self._comm, ratios, 1.0), 1 / self.count)
        gamma = min(gamma, math.log(thinnest) / math.log(1 / self.count))
        return layered(mesh, fixed, np.linspace(0, 1, self.count + 1) ** gamma)

    def finer(self, solution: Solution, error: MeshError, target: float) -> "LayeredGrading":
        comm, layers, degree = self._comm, self._layers, self.base.degree
        allowed, cells = max(target, error.relative / _LONGEST_STEP) ** 2, len(own_vertices(self.base.domain))
        # Refinement helps where the error arises, and not where it has spread to.
        sources = error.rough + 0.01 * error.squares
        squares = sources * error.relative**2 / comm.allreduce(sources.sum())
        thinnest = (layers.numbers >= 0) & (layers.numbers < min(2, self.count - 1))
        whole, inner = (np.bincount(layers.parents, part, cells) for part in (squares, squares * thinnest))
        across = np.minimum(whole, _LAYER_SHARE * inner)
        in_layers, in_base = comm.allreduce(across.sum()), comm.allreduce((whole - across).sum())
        growth = (in_layers / max(allowed / 2, allowed - in_base)) ** (1 / (2 * degree + 2))
        count = max(self.count, math.ceil(self.count * min(growth, 4)))
        left = allowed - min(in_layers * (self.count / count) ** (2 * degree + 2), allowed / 2)
        if in_base <= left:
            return replace(self, count=count)
        if self.may_raise_degree and degree < _TOP_DEGREE:
            return replace(self, base=replace(self.base, degree=degree + 1))
        mesh = _refined_to(self.base, whole - across, left)
        return replace(self, base=_based_on(self.base, mesh, degree), count=count)


def _unknowns(mesh: Mesh, degree: int) -> float:
    """About as many as the mesh has."""
    dim = mesh.topology.dim
    return float(mesh.topology.index_map(dim).size_global * degree**dim / math.factorial(dim))


def _boundary(problem: Problem, mesh: Mesh) -> DirichletBoundary:
    return DirichletBoundary(mesh, problem.neumann if isinstance(problem.neumann, str) else None)


def _based_on(problem: Problem, mesh: Mesh, degree: int) -> Problem:
    """The problem on a base mesh. An inner edge between two boundary vertices is halved, or no layer would cross it."""
    boundary = _boundary(problem, mesh)
    mesh = split_edges(mesh, lambda ends: np.where(boundary.are_chords(ends), 0.5, np.nan)).mesh
    return replace(problem, domain=balanced(mesh), degree=degree)


def _refined_to(problem: Problem, squares: Array, allowed: float) -> Mesh:
    """Refine until the cells' squared errors are foreseen to sum to `allowed`. Collective.

    A child's error follows from its size: by the degree, or at a corner by the power of the singularity there.
    """
    mesh, dim = problem.domain, problem.domain.topology.dim
    smooth, singular = 2 * problem.degree + 2, 2 * min(2 * problem.s, 2 / 3)
    threshold = _threshold(parallel.persistent_comm(mesh.comm), squares, allowed, smooth, dim)
    for _ in range(_ROUNDS[dim]):
        marked = np.flatnonzero(squares > threshold)
        if not mesh.comm.allreduce(len(marked)):
            break
        step = refined(mesh, marked)
        mesh, shares = step.mesh, 1 / np.bincount(step.parents)[step.parents]
        at_corner = _boundary(problem, mesh).corners[own_vertices(mesh)].any(axis=1)
        squares = squares[step.parents] * shares ** (1 + np.where(at_corner, singular, smooth) / dim)
    return mesh


def _threshold(comm: Comm, squares: Array, allowed: float, power: float, dim: int) -> float:
    """The largest squared error that cells may keep, if halving them divides its sum by 2^power. Collective."""
    logs = np.log2(np.maximum(squares, 1e-300))
    high = parallel.max_over_ranks(comm, logs) - 1e-6
    low = high - 100
    for _ in range(20):
        middle = (low + high) / 2
        halvings = np.ceil((logs - middle) / (power + dim)).clip(0)
        enough = comm.allreduce((squares * 2.0 ** (-power * halvings)).sum()) <= 0.7 * allowed
        low, high = (middle, high) if enough else (low, middle)
    return float(2.0**low)
