"""A richer discretisation of a solved problem, to measure its error by."""

from dataclasses import dataclass

from dolfinx.mesh import Mesh

from dolfrac.core.parallel import Array
from dolfrac.drivers.differences import own_cells
from dolfrac.extension.method import Extension
from dolfrac.integral.method import Nonlocal
from dolfrac.mesh.box import Box
from dolfrac.mesh.halving import halved
from dolfrac.model.laplacian import FractionalLaplacian
from dolfrac.model.operator import Method
from dolfrac.model.problem import laplacian_of
from dolfrac.model.solution import Solution


@dataclass(frozen=True)
class Richer:
    laplacian: FractionalLaplacian
    method: Method
    factor: float

    def parents(self, mesh: Mesh) -> Array | None:
        return own_cells(mesh) if self.laplacian.kind == "spectral" else None


def richer_than(solution: Solution) -> Richer:
    problem, laplacian = solution.problem, solution.discrete.laplacian
    if problem.operator == "spectral":
        return Richer(laplacian_of(problem, problem.degree + 1), Extension(), 1.3)
    box = laplacian.box
    domain = Box(box.bounds, [2 * n for n in box.cells], comm=box.comm) if box else halved(laplacian.mesh(), 1)
    return Richer(FractionalLaplacian(domain, "integral"), Nonlocal(), 1.6)
