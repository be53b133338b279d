"""From a problem to its block encoding and its circuit."""

from typing import Any

from dolfrac.circuits import inputs
from dolfrac.circuits.encodings import BlockEncoding
from dolfrac.circuits.gates import require_extra
from dolfrac.core import parallel
from dolfrac.core.errors import InputError
from dolfrac.drivers.pipeline import checked_method, discretize
from dolfrac.model.operator import Method
from dolfrac.model.problem import Problem
from dolfrac.schrodinger.algorithm import Circuit
from dolfrac.schrodinger.parameters import check_recovery
from dolfrac.schrodinger.solver import Schrodinger, checked_bounds


def encode(problem: Problem, method: Method | None = None, *, tol: float = 1e-6) -> BlockEncoding:
    """The matrix that `discretize` gives: built from shifts on a Box, and else dense. Collective."""
    discretization = discretize(problem, method, tol=tol)
    return inputs.of_system(discretization.system, discretization.load, leading_term=True).A


def circuit(
    problem: Problem,
    method: Method | None = None,
    solver: Schrodinger | None = None,
    *,
    tol: float = 1e-6,
    rounds: int = 0,
) -> Circuit:
    """The circuit that solves `problem`. Nothing is unrolled until it is asked for. Collective.

    Args:
        solver: Fixes some of T, L, R, Np, recover_at and the profile.
        rounds: Of amplitude amplification.
    """
    require_extra()
    method = checked_method(problem, method, tol)
    facts: dict[str, Any] = {"operator": problem.operator, "method": method.name, "s": problem.s, "tol": tol}
    discretization = discretize(problem, method, tol=tol)
    solver = Schrodinger() if solver is None else solver
    if not isinstance(solver, Schrodinger):
        raise InputError(f"A circuit takes its parameters from a dolfrac.Schrodinger, not {solver!r}.")
    system = discretization.system
    with parallel.computation(system.comm):
        given = inputs.of_system(system, discretization.load)
        bounds = checked_bounds(system)
    if not all(state.any() for state in given.source):
        raise InputError("f is 0, which is no quantum state. Give another f.")
    warp = solver._choose(bounds, tol)
    check_recovery(warp)
    facts = facts | {"unknowns": discretization.space.size, "kappa": bounds[1] / bounds[0], **warp.report()}
    facts["warnings"] = [*discretization.space.warnings, *discretization.warnings, *solver._culprits(warp, bounds, tol)]
    return Circuit(given, warp, rounds, system.comm, facts)
