"""A solved problem."""

from os import PathLike
from typing import Any

from dolfinx import fem

from dolfrac.discretization import Discretization
from dolfrac.domains.layered import Layered
from dolfrac.errors import InputError
from dolfrac.output import files, pictures
from dolfrac.parallel import Array
from dolfrac.problem import Problem
from dolfrac.system import Result


class Solution:
    """What `solve` returns. Its methods are collective, and give the same result on every rank.

    Attributes:
        u: The solution as a DOLFINx Function.
        report: What `dolfrac solve --json` prints.
        schrodinger: The `Schrodinger` solver's run, as `schrodingerize` returns it; otherwise None.
    """

    def __init__(
        self, problem: Problem, discretization: Discretization, result: Result, report: dict[str, Any]
    ) -> None:
        self.problem = problem
        self.report = report
        self.schrodinger = result.emulation
        self._discretization = discretization
        self._result = result
        self._space = discretization._space
        self._layered: Layered | None = None
        self.u: fem.Function = self._space.function(result.trace)

    def __call__(self, points: Any) -> Array:
        """u at points of shape (n, d)."""
        return self._space.sampler(points)(self._result.trace)

    def extended(self, points: Any) -> Array:
        """The extension U(x, y) at points of shape (n, d + 1), whose last coordinate is y >= 0."""
        return self._extension()(points)

    def l2_error(self, exact: Any) -> float:
        """The L2 distance to `exact`, which may take any form that f may."""
        return self._space.l2_error(self._result.trace, self.problem._datum(exact, "exact"))

    def save(self, path: str | PathLike[str], *, extended: bool = False) -> None:
        """Write u, or U on the cylinder, in the format that the ending names: .xdmf or .vtu.

        An earlier file is replaced only once the new one is complete.
        """
        files.save(path, self._extension() if extended else self.u)

    def plot(self, path: str | PathLike[str] | None = None, *, extended: bool = False) -> None:
        """Draw u, or U on the cylinder: into a picture file, or without `path` in a window."""
        report = self.report
        title = f"{report['operator']} operator, s = {report['s']:g} ({report['method']}, {report['solver']})"
        pictures.plot(path, self._extension() if extended else self.u, title)

    def _extension(self) -> Layered:
        if self._discretization._extend is None:
            raise InputError(f"The {self.report['method']} method has no extension in y. Use Extension().")
        if self._layered is None:
            self._layered = self._discretization._extend(self._result)
        return self._layered
