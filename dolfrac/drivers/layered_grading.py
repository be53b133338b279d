"""Meshes for the spectral operator: a shapely base mesh, sliced into thin layers where u is singular.

The base is sliced first towards the ridges of the boundary, which are corners in 2D and edges in 3D, into rings, and
then towards the Dirichlet boundary. If a first layer of thickness h leaves an error like h^a, then n layers at the depths
(k / n)^((p + 1) / a) leave one like n^-(p + 1), for elements of degree p. The error in the thinnest layer sets n. The
rest is removed by refining the base, which finds jumps and peaks.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.core import checks, defaults, parallel
from dolfrac.core.parallel import Array, Comm
from dolfrac.mesh.boundary_layers import GRAIN, Layers, layered
from dolfrac.mesh.children import entities, own_vertices
from dolfrac.mesh.refinement import balanced, curved, refined, split_edges
from dolfrac.mesh.singular_parts import Part, SingularParts
from dolfrac.model.mesh_error import MeshError
from dolfrac.model.problem import Problem
from dolfrac.model.solution import Solution

_TOP_DEGREE = 3
_FIRST_UNKNOWNS = 20_000  # the first step takes the highest degree that has about this many, or fewer
_OFFSET = 0.3  # added to k and n, which gives the first layer as much error as each of the others
_THINNEST = 1e-12  # a layer, against the coordinates, which rounding must leave it several digits of
_LONGEST_STEP = 40  # the error is foreseen to fall by at most this factor
_ROUNDS = 3  # of refinement of the base in one step
_BYTES_AN_UNKNOWN = {1: 3e3, 2: 6e3, 3: 40e3}  # for a solve and the estimate of its error


@dataclass(frozen=True)
class LayeredGrading:
    """The `Grading` of the spectral operator.

    Attributes:
        base: The problem on the base mesh.
        counts: The numbers of rings round the ridges, and of layers along the Dirichlet boundary.
    """

    base: Problem
    counts: tuple[int, ...]
    may_raise_degree: bool

    @classmethod
    def start(cls, problem: Problem, max_unknowns: float) -> "LayeredGrading":
        """The first step, for a problem from `refinable`. Collective."""
        mesh, degree, free = problem.domain, problem.degree, isinstance(problem.degree, defaults.DefaultInt)
        if free:
            room = min(_FIRST_UNKNOWNS, max_unknowns / 3**mesh.topology.dim)
            degree = max(p for p in range(1, _TOP_DEGREE + 1) if p == 1 or _unknowns(mesh, p) <= room)
        return cls(_based_on(problem, curved(mesh, _TOP_DEGREE), degree), (2, 2), free)

    @cached_property
    def problem(self) -> Problem:
        mesh, comm = self._stages[-1].mesh, self._comm
        unknowns, machines = _unknowns(mesh, self.base.degree), parallel.count_machines(comm)
        with parallel.raise_on_all_ranks(comm):
            needed = unknowns * _BYTES_AN_UNKNOWN[mesh.topology.dim]
            checks.require_memory(needed, f"A step with {unknowns:.2g} unknowns", "Ask for less.", machines)
        return replace(self.base, domain=mesh)

    @property
    def _comm(self) -> Comm:
        return parallel.persistent_comm(self.base.domain.comm)

    @cached_property
    def _stages(self) -> tuple[Layers, Layers]:
        """u is like the distance to the power 2s, but at a re-entrant ridge the power may be as low as 1/2."""
        base, order = self.base, self.base.degree + 1
        ridges = _parts(base, base.domain).ridges
        rings = _sliced(base.domain, ridges, self.counts[0], order / (min(2 * base.s, 0.5) + 1))
        dirichlet = _parts(base, rings.mesh).dirichlet
        return rings, _sliced(rings.mesh, dirichlet, self.counts[1], order / (2 * base.s + 0.5))

    def finer(self, solution: Solution, error: MeshError, target: float) -> "LayeredGrading":
        comm, degree = self._comm, self.base.degree
        # Refinement helps where the error arises, and not where it has spread to.
        sources = error.rough + 0.01 * error.squares
        squares = sources * error.relative**2 / comm.allreduce(sources.sum())
        (rings, layers), (ring_count, layer_count) = self._stages, self.counts
        # The layers in the first ring get thinner with it, so all their error is the ring's.
        in_layers, squares = _separated(squares, layers, layer_count, rings.numbers[layers.parents] != 0)
        in_rings, squares = _separated(squares, rings, ring_count, True)
        parts = parallel.sum_over_ranks(comm, np.array([in_rings, in_layers, squares.sum()], dtype=float))
        allowed = _shares(parts, max(target, error.relative / _LONGEST_STEP) ** 2)
        growths = (parts[:2] / allowed).clip(1) ** (1 / (2 * degree + 2))
        counts = tuple(math.ceil(n * min(growth, 4)) for n, growth in zip(self.counts, growths, strict=True))
        if parts[-1] <= allowed:
            return replace(self, counts=counts)
        if self.may_raise_degree and degree < _TOP_DEGREE:
            return replace(self, base=replace(self.base, degree=degree + 1))
        mesh = _refined_to(self.base.domain, degree, squares, allowed)
        return replace(self, base=_based_on(self.base, mesh, degree), counts=counts)


def _separated(squares: Array, layers: Layers, count: int, telling: Array | bool) -> tuple[float, Array]:
    """The squared error that more layers would remove, and the rest of it in each cell that was sliced.

    All layers have about the same error across them, and the thinnest has little else in its `telling` cells.
    """
    whole, first = (np.bincount(layers.parents, each) for each in (squares, squares * telling * (layers.numbers == 0)))
    across = np.minimum(whole, 1.2 * count * first)
    return across.sum(), whole - across


def _shares(parts: Array, total: float) -> float:
    """The cap that brings the sum of the `parts` down to `total`."""
    below = np.r_[0, np.cumsum(np.sort(parts))[:-1]]
    return float(((total - below) / np.arange(len(parts), 0, -1)).max())


def _unknowns(mesh: Mesh, degree: int) -> float:
    """About as many as the mesh has."""
    dim = mesh.topology.dim
    return float(mesh.topology.index_map(dim).size_global * degree**dim / math.factorial(dim))


def _parts(problem: Problem, mesh: Mesh) -> SingularParts:
    return SingularParts(mesh, problem.neumann if isinstance(problem.neumann, str) else None)


def _sliced(mesh: Mesh, part: Part, count: int, power: float) -> Layers:
    """Slice towards `part`, less steeply than by `power` if rounding would spoil the thinnest layer. Collective."""
    ends = own_vertices(mesh)[:, entities(mesh.topology.cell_name(), 1)].reshape(-1, 2)
    points = mesh.geometry.x[ends[part.holds[ends].sum(axis=1) == 1]]
    ratios = np.abs(points).max(axis=(1, 2)) / np.linalg.norm(points[:, 0] - points[:, 1], axis=1)
    thinnest = max(_THINNEST * parallel.max_over_ranks(mesh.comm, ratios, 0.0), 16 * GRAIN)
    steps = (np.arange(1, count + 1) + _OFFSET) / (count + _OFFSET)
    if steps[0] ** power < thinnest and count > 1:
        power = math.log(thinnest) / math.log(steps[0])
    return layered(mesh, part.holds, np.r_[0, steps ** max(power, 1)])


def _based_on(problem: Problem, mesh: Mesh, degree: int) -> Problem:
    """The problem on a base mesh. An edge that bridges a singular part is halved, or no layer would cross it."""
    parts = _parts(problem, mesh)

    def halves(ends: Array) -> Array:
        return np.where(parts.dirichlet.are_chords(ends) | parts.ridges.are_chords(ends), 0.5, np.nan)

    return replace(problem, domain=balanced(split_edges(mesh, halves).mesh), degree=degree)


def _refined_to(mesh: Mesh, degree: int, squares: Array, allowed: float) -> Mesh:
    """Refine until the cells' squared errors would sum to `allowed`, if u were smooth. Collective."""
    dim, power = mesh.topology.dim, 2 * degree + 2
    threshold = _threshold(parallel.persistent_comm(mesh.comm), squares, allowed, power, dim)
    for _ in range(_ROUNDS):
        marked = np.flatnonzero(squares > threshold)
        if not mesh.comm.allreduce(len(marked)):
            break
        step = refined(mesh, marked)
        mesh, squares = step.mesh, (squares / np.bincount(step.parents) ** (1 + power / dim))[step.parents]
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
