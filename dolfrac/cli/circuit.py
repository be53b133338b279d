"""`dolfrac circuit`."""

from typing import Annotated

from typer import Option

import dolfrac
from dolfrac.cli.flags import Json, MethodFlags, Plot, ProblemFlags, Tol, WarpFlags, grouped
from dolfrac.cli.printing import listing, reporting


@grouped
def command(
    problem_flags: ProblemFlags,
    method_flags: MethodFlags,
    warp_flags: WarpFlags,
    tol: Tol = 1e-6,
    rounds: Annotated[int, Option(help="Rounds of amplitude amplification.")] = 0,
    out: Annotated[str | None, Option(metavar="FILE", help="Write OpenQASM 3 (.qasm) or QPY (.qpy).")] = None,
    measure: Annotated[bool, Option("--measure", help="End the written circuit with measurements.")] = False,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Build the quantum circuit: count, draw and export it."""
    with reporting(json) as emit:
        from dolfrac.core.errors import InputError
        from dolfrac.mesh.attachments import attachments
        from dolfrac.output import pictures, staging
        from dolfrac.schrodinger import export

        if measure and out is None:
            raise InputError("--measure has no effect without --out.")
        method, solver, problem = method_flags.build(), warp_flags.schrodinger(), problem_flags.problem()
        outputs = (out, export.ENDINGS), (plot, pictures.ENDINGS)
        staging.all_writable(problem.domain.comm, outputs, attachments(problem.domain).sources)
        circuit = dolfrac.quantum.circuit(problem, method, solver, tol=tol, rounds=rounds)
        if out is not None:
            circuit.save(out, measure=measure)
        emit(circuit.report, f"{circuit.draw(plot)}\n\n{listing(circuit.report)}")
