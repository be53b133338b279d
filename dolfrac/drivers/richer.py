"""A richer discretisation of a solved problem, to measure its error by."""

from dataclasses import dataclass

import numpy as np

from dolfrac.core.parallel import Array
from dolfrac.drivers.differences import own_cells, source_cells
from dolfrac.extension.method import Extension
from dolfrac.integral.method import Nonlocal
from dolfrac.mesh.box import Box
from dolfrac.mesh.cells import SIMPLICES
from dolfrac.mesh.refinement import refined
from dolfrac.model.laplacian import FractionalLaplacian
from dolfrac.model.operator import Method
from dolfrac.model.problem import laplacian_of
from dolfrac.model.solution import Solution

# The richer solution has an error too, so the true error exceeds the difference. These factors lie in the middle of
# what is needed for s from 0.1 to 0.9: one for each degree of the spectral operator, and one for the integral.
_BY_DEGREE = {1: 1.2, 2: 1.3, 3: 1.4}
_BY_HALVING = 1.6


@dataclass(frozen=True)
class Richer:
    """An operator, and a method for it.

    Attributes:
        factor: The error of the poorer solution over its difference to this one.
        parents: For each own cell of the operator's mesh, the cell of the poorer solution that holds it, if known.
    """

    laplacian: FractionalLaplacian
    method: Method
    factor: float
    parents: Array | None


def richer_than(solution: Solution) -> Richer:
    """One degree more for the spectral operator, and halved cells for the integral one. Collective."""
    return _raised(solution) if solution.problem.operator == "spectral" else _halved(solution)


def _halved(solution: Solution) -> Richer:
    laplacian, parents = solution.discrete.laplacian, None
    if box := laplacian.box:
        domain = Box(box.bounds, [2 * count for count in box.cells], comm=box.comm)
    else:
        step = refined(mesh := laplacian.mesh())
        domain = step.mesh
        if mesh.topology.cell_name() in SIMPLICES:
            parents = np.argsort(source_cells(solution.u.function_space.mesh, mesh))[step.parents]
    return Richer(FractionalLaplacian(domain, "integral"), Nonlocal(), _BY_HALVING, parents)


def _raised(solution: Solution) -> Richer:
    problem = solution.problem
    return Richer(
        laplacian_of(problem, problem.degree + 1),
        Extension(),
        _BY_DEGREE[problem.degree],
        own_cells(solution.u.function_space.mesh),
    )
