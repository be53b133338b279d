"""`dolfrac solve`."""

from typing import Annotated

from typer import Option

import dolfrac
from dolfrac.cli.flags import Exact, Json, MethodFlags, Plot, Probes, ProblemFlags, SolverFlags, Tol, grouped, points
from dolfrac.cli.printing import reporting
from dolfrac.errors import InputError


@grouped
def command(
    problem_flags: ProblemFlags,
    method_flags: MethodFlags,
    solver_flags: SolverFlags,
    tol: Tol = 1e-6,
    exact: Exact = None,
    probe: Probes = None,
    out: Annotated[str | None, Option(metavar="FILE", help="Save u: .xdmf or .vtu.")] = None,
    out_extended: Annotated[str | None, Option(metavar="FILE", help="Save U on the cylinder.")] = None,
    plot: Plot = None,
    plot_extended: Annotated[str | None, Option(metavar="FILE", help="Save a picture of U.")] = None,
    json: Json = False,
) -> None:
    """Solve one problem."""
    with reporting(json) as emit:
        from dolfrac.domains.attachments import attachments
        from dolfrac.output import files, pictures, staging

        method, solver = method_flags.build(), solver_flags.build()
        problem = problem_flags.problem()
        wanted = (out, files), (out_extended, files), (plot, pictures), (plot_extended, pictures)
        inputs = attachments(problem.domain).sources
        targets = [
            staging.writable(problem._comm, path, kind.ENDINGS, inputs) for path, kind in wanted if path is not None
        ]
        if len(set(targets)) < len(targets):
            raise InputError("Two outputs have the same name. Give each its own.")

        solution = dolfrac.solve(problem, method, solver, tol=tol, exact=exact, probes=points(probe))
        for path, write, extended in (
            (out, solution.save, False),
            (out_extended, solution.save, True),
            (plot, solution.plot, False),
            (plot_extended, solution.plot, True),
        ):
            if path is not None:
                write(path, extended=extended)
        emit(solution.report)
