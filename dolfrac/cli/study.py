"""`dolfrac study`."""

from typing import Annotated

from typer import Option

import dolfrac
from dolfrac.cli.flags import Exact, Json, MethodFlags, Plot, ProblemFlags, SolverFlags, Tol, grouped
from dolfrac.cli.printing import reporting


@grouped
def command(
    problem_flags: ProblemFlags,
    method_flags: MethodFlags,
    solver_flags: SolverFlags,
    levels: Annotated[int, Option(help="How many meshes, each with half the edges' length of the last.")] = 4,
    tol: Tol = 1e-6,
    exact: Exact = None,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Refine, and print errors and fitted rates."""
    with reporting(json) as emit:
        from dolfrac.mesh.attachments import attachments
        from dolfrac.output import pictures, staging

        method, solver, coarsest = method_flags.build(), solver_flags.build(), problem_flags.problem()
        if plot is not None:
            staging.writable(coarsest.domain.comm, plot, pictures.ENDINGS, attachments(coarsest.domain).sources)
        study = dolfrac.study(
            lambda level: problem_flags.problem(level) if level else coarsest,
            method,
            solver,
            levels=levels,
            exact=exact,
            tol=tol,
        )
        if plot is not None:
            study.plot(plot)
        emit(study.report, str(study))
