"""`dolfrac info`."""

from dolfrac.cli.flags import Json
from dolfrac.cli.printing import listing, reporting


def command(json: Json = False) -> None:
    """Show versions, the scalar type, MPI, and what is missing."""
    with reporting(json) as emit:
        from dolfrac.cli import environment

        report = {"schema": 1, **environment.versions(), "missing": environment.missing()}
        emit(report, listing(report | {"missing": report["missing"] or "nothing"}))
