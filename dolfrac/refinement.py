"""Convergence studies."""

import dataclasses
import warnings
from collections.abc import Callable
from os import PathLike
from typing import Any

import dolfinx.mesh
import numpy as np
import ufl

from dolfrac import checks, linalg, tables
from dolfrac.discretization import Method
from dolfrac.domains.attachments import attachments
from dolfrac.domains.box import Box
from dolfrac.domains.distribute import require_room
from dolfrac.domains.mesh_space import MeshSpace
from dolfrac.domains.reading import read_mesh
from dolfrac.errors import DolfracWarning, InputError, warn
from dolfrac.pipeline import solve
from dolfrac.problem import Problem
from dolfrac.solution import Solution
from dolfrac.system import Solver


class Study:
    """What `study` returns. `print` it for a table.

    Attributes:
        report: What `dolfrac study --json` prints.
        solutions: One for each level, the coarsest first.
    """

    def __init__(self, report: dict[str, Any], solutions: list[Solution]) -> None:
        self.report, self.solutions = report, solutions

    def __str__(self) -> str:
        report = self.report
        columns = ["level", "h", "unknowns", "seconds", "energy", "energy_error", "l2_error", "l2_rate"]
        lines = [tables.table(report["levels"], columns), ""]
        lines.append(f"L2 errors are against {report['against']}. Energy errors are against the finest level.")
        lines.append("Errors against the finest level are too small, so their rates come from consecutive levels.")
        lines += [
            f"Fitted rate of the {name.replace('l2', 'L2')} error in h: {tables.shown(rate, 3)}"
            for name, rate in report["rates"].items()
        ]
        return "\n".join(lines)

    def plot(self, path: str | PathLike[str]) -> None:
        """Save a picture of the errors against h. Collective."""
        from dolfrac.output import figures

        report = self.report

        def draw(figure: Any) -> None:
            axes = figure.subplots()
            labels = {"l2": f"L2 error against {report['against']}", "energy": "energy against the finest level"}
            for name, label in labels.items():
                points = [(row["h"], row[f"{name}_error"]) for row in report["levels"] if row[f"{name}_error"]]
                if points:
                    axes.loglog(
                        *np.transpose(points), "o-", label=f"{label}: rate {tables.shown(report['rates'][name], 3)}"
                    )
                    axes.legend()
                    figures.plain_ticks(axes.xaxis, axes.yaxis)
            axes.set(
                xlabel="h",
                ylabel="error",
                title=f"{report['operator']} operator, s = {report['s']:g} ({report['method']})",
            )
            axes.grid(alpha=0.3)

        figures.save(self.solutions[0].problem._comm, path, (7, 5), draw)


def study(
    problem: Problem | Callable[[int], Problem],
    method: Method | None = None,
    solver: Solver | None = None,
    *,
    levels: int = 4,
    exact: Any = None,
    tol: float = 1e-6,
) -> Study:
    """Solve on `levels` meshes, each with half the edges' length of the last, and fit rates. Collective.

    Without `exact`, errors are against the finest level. That biases them, so rates are then fitted to the
    distances between consecutive levels.

    Args:
        problem: The coarsest problem, or a function from the level, counted from 0, to its problem.
    """
    checks.integer("levels", levels, 2 if exact is not None else 3, 30)
    # The finest comes first, so that one too large is refused at once.
    problems = [problem(k) if callable(problem) else _refined(problem, k) for k in reversed(range(levels))]
    with warnings.catch_warnings(action="ignore", category=DolfracWarning):
        solutions = [solve(each, method, solver, tol=tol, exact=exact) for each in problems][::-1]
    reports, h = [solution.report for solution in solutions], _size(solutions[0]) / 2.0 ** np.arange(levels)
    energies = np.array([report["energy"] for report in reports])
    errors: list[Any] = [None] * levels
    fitted: list[Any] = []
    if exact is not None:
        errors = fitted = [report["l2_error"] for report in reports]
    elif all(isinstance(solution._space, MeshSpace) for solution in solutions):
        errors[:-1] = [_distance(solution, solutions[-1]) for solution in solutions[:-1]]
        fitted = [*(_distance(*solutions[k : k + 2]) for k in range(levels - 2)), errors[-2]]
    rows = [
        {
            "level": k,
            "h": float(h[k]),
            "unknowns": report["unknowns"],
            "seconds": sum(report["seconds"].values()),
            "energy": report["energy"],
            "energy_error": abs(report["energy"] - reports[-1]["energy"]) if k < levels - 1 else None,
            "l2_error": errors[k],
            "l2_rate": _rate(fitted[k - 1 : k + 1]) if k else None,
        }
        for k, report in enumerate(reports)
    ]
    found = list(dict.fromkeys(message for report in reports for message in report["warnings"]))
    if fitted and 0 < min(fitted) < tol * solutions[0].l2_error(0):
        found.append(f"The finest errors are as small as tol={tol:g}, which bends the rates. Use a smaller tol.")
    warn(found)
    summary = {key: reports[0][key] for key in ("schema", "operator", "method", "solver", "s", "tol")}
    summary |= {"against": "the finest level" if exact is None else "the exact solution", "levels": rows}
    rates = {"l2": _rate(fitted), "energy": _rate(np.abs(np.diff(energies)))}
    return Study(summary | {"rates": rates, "warnings": found}, solutions)


def _rate(errors: Any) -> float | None:
    if len(errors) < 2 or not min(errors) > 0:
        return None
    return float(-np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0])


def _size(solution: Solution) -> float:
    """The longest edge of a box's cells, or the largest diameter of a mesh's."""
    if box := solution.problem._box:
        return float((np.ptp(box.bounds, axis=1) / box.cells).max())
    mesh = solution.u.function_space.mesh
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return float(max(mesh.comm.allgather(mesh.h(mesh.topology.dim, cells).max(initial=0))))


def _distance(coarse: Solution, fine: Solution) -> float:
    """The L2 distance on the fine mesh, whose space holds the coarse one."""
    space = fine._space
    start = sum(space.comm.allgather(len(space.order))[: space.comm.rank])
    values = coarse(linalg.gather_vector(space.comm, space.points))[start : start + len(space.order)]
    return space.l2_error(fine._result.trace - values, fine.problem._datum(0, "exact"))


def _refined(problem: Problem, times: int) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a dolfrac.Problem, or a function that makes one, not {problem!r}.")
    if not times:
        return problem
    tied = [problem.f, problem.diffusion, problem.reaction, problem.region, problem.neumann]
    tied += [part for value in tied if isinstance(value, list | tuple) for part in value]
    if any(isinstance(value, ufl.core.expr.Expr | dolfinx.mesh.MeshTags) for value in tied):
        raise InputError(
            "UFL, Functions and MeshTags belong to one mesh. Give study a function from the level to a Problem."
        )
    domain = problem.domain
    if isinstance(domain, Box):
        domain = Box(domain.bounds, [count * 2**times for count in domain.cells], comm=domain.comm)
    elif recipe := attachments(domain).recipe:
        with warnings.catch_warnings(action="ignore", category=DolfracWarning):
            domain = read_mesh(**recipe | {"refine": recipe["refine"] + times}, comm=domain.comm)
    else:
        dim = domain.topology.dim
        require_room(
            problem._comm, domain.topology.index_map(dim).size_global * 2 ** (dim * times), dim, "Use fewer levels."
        )
        for _ in range(times):
            for entities in range(1, dim):
                domain.topology.create_entities(entities)
            domain = dolfinx.mesh.uniform_refine(domain) if dim > 1 else dolfinx.mesh.refine(domain)[0]
    return dataclasses.replace(problem, domain=domain)
