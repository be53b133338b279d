"""A solved problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from dolfinx import fem

from dolfrac.core import checks, parallel
from dolfrac.core.errors import InputError, warn
from dolfrac.core.parallel import Array
from dolfrac.core.report import Report
from dolfrac.data.types import FunctionLike
from dolfrac.mesh.box import Box
from dolfrac.model.laplacian import FractionalLaplacian
from dolfrac.model.operator import DiscreteOperator
from dolfrac.model.problem import Problem
from dolfrac.output import files, pictures
from dolfrac.spaces.cylinder_function import CylinderFunction
from dolfrac.spaces.mesh_space import MeshSpace
from dolfrac.spaces.sampling import as_points
from dolfrac.spaces.space import Values
from dolfrac.systems.solver import Result

_MAX_SLICE = (100_000, 512)  # cells along a side of a slice in one dimension, and in two


@dataclass(frozen=True, eq=False)
class DiscreteSolution:
    """What dolfrac's own studies need of a solution. `values` are this rank's unknowns of the operator's space."""

    laplacian: FractionalLaplacian
    operator: DiscreteOperator
    values: Values


class Solution:
    """What `solve` returns. Its methods are collective, and give the same result on every rank.

    Attributes:
        problem: What was solved.
        report: What `dolfrac solve --json` prints.
        schrodinger: The `Schrodinger` solver's run, as `schrodingerize` returns it; otherwise None.
    """

    def __init__(
        self,
        problem: Problem,
        laplacian: FractionalLaplacian,
        operator: DiscreteOperator,
        result: Result,
        report: Report,
    ) -> None:
        self.problem = problem
        self.report = report
        self.schrodinger = result.run
        self.discrete = DiscreteSolution(laplacian, operator, result.trace)
        self._result, self._space = result, operator.space
        if isinstance(self._space, MeshSpace):
            _ = self.u  # made now, so that one rank alone may look at it

    @cached_property
    def u(self) -> fem.Function:
        """The solution as a DOLFINx Function. If a Box was solved without its grid, first use is collective."""
        return self._space.function(self._result.trace)

    def __call__(self, points: Any) -> Array:
        """u at points of shape (n, d)."""
        warn(self._moved())
        return self._space.sampler(points)(self._result.trace)

    def extended(self, points: Any) -> Array:
        """The extension U(x, y) at points of shape (n, d + 1), whose last coordinate is y >= 0."""
        warn(self._moved())
        return self._extension(points)

    def l2_error(self, exact: FunctionLike) -> float:
        """The L2 distance to `exact`, which may take any form that f may."""
        warn(self._moved())
        return self._space.l2_error(
            self._result.trace, self.discrete.laplacian.function(exact, "exact", self.problem.s)
        )

    def slice(self, axes: Sequence[int] = (0, 1), at: Any = None) -> fem.Function:
        """u on a Box along one or two `axes`, counted from 0, through the point `at`, by default the centre."""
        axes, at = slice_place(self.problem, axes, at)
        box = self.problem.domain
        cells = [min(box.cells[axis], _MAX_SLICE[len(axes) - 1]) for axis in axes]
        plane = MeshSpace(Box([box.bounds[axis] for axis in axes], cells, comm=box.comm))
        nodes = np.concatenate(parts := plane.comm.allgather(plane.points))
        points = np.tile(at, (len(nodes), 1))
        points[:, axes] = nodes
        values = self(points)
        nearby = self(np.array(box.bounds) @ [0.3, 0.7])[0]
        if np.abs(values).max() < 1e-9 * abs(nearby):
            warn(["u vanishes on this slice. Move it with at=, or --at."])
        start = sum(map(len, parts[: plane.comm.rank]))
        return plane.function(values[start : start + len(plane.points)])

    def save(self, path: str | PathLike[str], *, extended: bool = False, axes: Any = None, at: Any = None) -> None:
        """Write u, or U on the cylinder, in the format that the ending names: .xdmf, .vtu, .pvd, .bp or .csv.

        With `axes` or `at`, and always in more than three dimensions, it writes that `slice`. An earlier
        file is replaced only once the new one is complete.
        """
        warn(self._moved())
        files.save(path, self._field(extended, axes, at)[0])

    def plot(
        self, path: str | PathLike[str] | None = None, *, extended: bool = False, axes: Any = None, at: Any = None
    ) -> None:
        """Draw what `save` would write: into a picture file, or without `path` in a window."""
        warn(self._moved())
        report = self.report
        title = f"{report['operator']} operator, s = {report['s']:g} ({report['method']}, {report['solver']})"
        field, labels, remark = self._field(extended, axes, at)
        pictures.plot(path, field, title + remark, labels)

    def _moved(self) -> list[str]:
        return [
            "The mesh's coordinates were changed after the solve. The values of u have moved with the nodes, and do "
            "not solve the problem on the mesh as it is now. For that, solve again."
        ] * self._space.placement.moved()

    def _field(
        self, extended: bool, axes: Any, at: Any
    ) -> tuple[fem.Function | CylinderFunction, list[str] | None, str]:
        """What to write, the names of its axes if they are not the usual ones, and a remark for a title."""
        sliced = axes is not None or at is not None or self._space.dim > 3
        if extended and sliced:
            raise InputError("The cylinder over a slice cannot be written. Sample it with solution.extended(points).")
        if not sliced:
            return self._extension if extended else self.u, None, ""
        axes, at = slice_place(self.problem, axes, at)
        others = [f"{x:g}" for axis, x in enumerate(at) if axis not in axes]
        place = others[0] if len(set(others)) == 1 else ", ".join(others[:6]) + ", ..." * (len(others) > 6)
        remark = f"\nd = {len(at)}, other coordinates at {place}" if others else ""
        return self.slice(axes, at), [f"x{axis + 1}" for axis in axes], remark

    @cached_property
    def _extension(self) -> CylinderFunction:
        return self.discrete.operator.extension(self._result)


def slice_place(problem: Problem, axes: Any, at: Any) -> tuple[list[int], Array]:
    """Check the axes and the point of a slice, and fill in the defaults. Collective."""
    box = problem.domain
    if not isinstance(box, Box):
        raise InputError("Slices are taken of boxes. For a mesh, save u and slice it in ParaView.")
    axes = range(min(box.dim, 2)) if axes is None else np.ravel(axes).tolist()
    axes = [checks.integer("An axis, counted from 0,", axis, 0, box.dim - 1) for axis in axes]
    if len(axes) not in (1, 2) or len(set(axes)) < len(axes):
        raise InputError(f"A slice needs one axis, or two different ones, not {len(axes)}.")
    low, high = np.transpose(box.bounds)
    at = (low + high) / 2 if at is None else np.ravel(at)
    at = as_points(parallel.persistent_comm(box.comm), [np.repeat(at, box.dim) if len(at) == 1 else at], box.dim)[0]
    if (at < low).any() or (at > high).any():
        raise InputError("The point of the slice lies outside the box. Choose one inside.")
    return axes, at
