"""Problem -> linear system -> coefficients -> solution."""

import math
import time
from dataclasses import replace
from typing import Any

from dolfrac.classical.solver import Classical
from dolfrac.core import checks, parallel
from dolfrac.core.errors import InputError, warn
from dolfrac.extension.method import Extension
from dolfrac.integral.method import Nonlocal
from dolfrac.mesh.box import cell_dimension
from dolfrac.model.discretization import Discretization, Method
from dolfrac.model.problem import Problem
from dolfrac.model.solution import Solution
from dolfrac.schrodinger.solver import Schrodinger
from dolfrac.spaces.resolution import load_warnings
from dolfrac.systems.system import Solver


def discretize(problem: Problem, method: Method | None = None, *, tol: float = 1e-6) -> Discretization:
    """Turn `problem` into a symmetric positive definite system, without solving it. Collective."""
    method = checked_method(problem, method, tol)
    with parallel.computation(problem._comm):
        discretization = _discretized(problem, method, tol)
    warn(discretization._warnings)
    return discretization


def solve(
    problem: Problem,
    method: Method | None = None,
    solver: Solver | None = None,
    *,
    tol: float = 1e-6,
    exact: Any = None,
    probes: Any = (),
) -> Solution:
    """Solve `problem`. Collective.

    Args:
        method: By default `Extension()`, but `Nonlocal()` for the integral operator in 1D and 2D.
        solver: `Classical()`, the default, or `Schrodinger()`.
        tol: Bounds the relative error of all but the mesh of the domain. If parameters that were
            fixed put it out of reach, a warning gives the error.
        exact: A known solution, in any form that f may take, for the report's `l2_error`.
        probes: Points of shape (n, d) for the report's `probes`.

    Raises:
        InputError: The input cannot be used.
        ConvergenceError: `tol` could not be reached.
    """
    method = checked_method(problem, method, tol)
    solver = Classical() if solver is None else solver
    if isinstance(solver, type) or not hasattr(solver, "_solve"):
        raise InputError(f"solver must be dolfrac.Classical() or dolfrac.Schrodinger(), not {solver!r}.")
    exact = None if exact is None else problem._datum(exact, "exact")
    comm = problem._comm
    with parallel.computation(comm):
        parallel.require_same_on_all_ranks(
            comm, "settings", (problem.s, problem.operator, problem.degree, problem._box, method, solver, tol)
        )
        start = time.perf_counter()
        discretization = _discretized(problem, method, tol)
        if isinstance(solver, Schrodinger):
            discretization = discretization._with_matrix(sines=solver.engine != "circuit")
        space = discretization._space
        sample = space.sampler(probes)  # a misplaced probe is found before the solve
        assembled = time.perf_counter()
        result = solver._solve(discretization._system, tol)
        solved = time.perf_counter()
        energy = space.energy(discretization._load, result.trace)
        if not math.isfinite(energy):
            raise InputError("The integral of f u is beyond the range of floating point. Rescale f, or the domain.")
        warnings = (*discretization._warnings, *result.warnings)
        if problem.operator == "spectral":
            warnings += space.rounding_warnings(result.trace, problem.s, tol)
        report = {
            "schema": 1,
            "operator": problem.operator,
            "method": method._name,
            "solver": solver._name,
            "s": problem.s,
            "tol": float(tol),
            "ranks": comm.size,
            "unknowns": space.size,
            "system_unknowns": discretization._system.whole_size,
            "energy": energy,
            "probes": sample(result.trace).tolist(),
            **({} if exact is None else {"l2_error": space.l2_error(result.trace, exact)}),
            "seconds": comm.bcast({"assemble": assembled - start, "solve": solved - assembled}),
            "warnings": [*space.warnings, *warnings],
            **discretization._report,
            **result.report,
        }
        solution = Solution(problem, discretization, result, report)
    warn((*space.fresh_warnings, *warnings))
    return solution


def _discretized(problem: Problem, method: Method, tol: float) -> Discretization:
    found = method._discretize(problem, tol)
    return replace(found, _warnings=(*found._warnings, *load_warnings(found._space, problem._f)))


def checked_method(problem: Problem, method: Method | None, tol: float) -> Method:
    """Check what `solve` and `discretize` share, and return the method to use."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a dolfrac.Problem, not {type(problem).__name__}.")
    checks.number("tol", tol, 0, 1)
    if method is None:
        return Nonlocal() if problem.operator == "integral" and cell_dimension(problem.domain) < 3 else Extension()
    if isinstance(method, type) or not hasattr(method, "_discretize"):
        raise InputError(f"method must be an object such as dolfrac.Extension(), not {method!r}.")
    return method
