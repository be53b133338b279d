"""`dolfrac compare`."""

import dolfrac
from dolfrac.cli.flags import Exact, Json, MethodFlags, Plot, Probes, ProblemFlags, SolverFlags, Tol, grouped, points
from dolfrac.cli.printing import reporting


@grouped
def command(
    problem_flags: ProblemFlags,
    method_flags: MethodFlags,
    solver_flags: SolverFlags,
    tol: Tol = 1e-6,
    exact: Exact = None,
    probe: Probes = None,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Solve one problem by every operator, method and solver.

    --method and --solver narrow the table to one of each. --exact belongs to --operator.
    """
    with reporting(json) as emit:
        from dolfrac.mesh.attachments import attachments
        from dolfrac.output import pictures, staging

        method = method_flags.build()
        solvers = None if solver_flags == SolverFlags() else [solver_flags.build()]
        problem = problem_flags.problem()
        if plot is not None:
            staging.writable(problem.domain.comm, plot, pictures.ENDINGS, attachments(problem.domain).sources)
        methods = None if method is None else [method]
        comparison = dolfrac.compare(
            problem, methods=methods, solvers=solvers, tol=tol, exact=exact, probes=points(probe, problem)
        )
        if plot is not None:
            comparison.plot(plot)
        emit(comparison.report, str(comparison))
