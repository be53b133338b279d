"""Reports on standard output."""

import json
import os
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dolfrac.core.report import Report
from dolfrac.core.tables import shown, table

_UNMEASURED = "not included in tol, and not measured: --accuracy E measures it and refines the mesh to E"


@contextmanager
def reporting(as_json: bool) -> Iterator[Callable[..., None]]:
    """Yield the function that prints a report, or its text. With JSON, all else goes to standard error."""
    if not as_json:
        yield lambda report, text=None: print(text or listing(report))
        return
    from mpi4py import MPI

    sys.stdout.flush()
    with os.fdopen(os.dup(1), "w") as output:
        os.dup2(2, 1)  # for good: C libraries flush their buffers at exit

        def emit(report: Report, _text: str | None = None) -> None:
            if MPI.COMM_WORLD.rank == 0:
                print(json.dumps(report, allow_nan=False), file=output)

        yield emit


def listing(report: Report, indent: str = "") -> str:
    """A line for each entry. Warnings are left out: they have gone to standard error."""
    lines = []
    for key, value in report.items():
        if key == "seconds":
            lines.append(f"{key:<26}" + ", ".join(f"{name} {seconds:.2f}" for name, seconds in value.items()))
        elif isinstance(value, dict):
            lines += [indent + key, listing(value, indent + "  ")]
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            lines += [indent + key, textwrap.indent(table(value, list(value[0])), indent + "  ")]
        elif key == "mesh_error":
            lines.append(f"{indent + key:<25} {value:.1e}")
        elif key not in ("schema", "warnings") and value != []:
            lines.append(f"{indent + key:<25} {shown(value)}")
        if key == "energy" and not indent and "mesh_error" not in report:
            lines.append(f"{'mesh_error':<25} {_UNMEASURED}")
    return "\n".join(lines)
