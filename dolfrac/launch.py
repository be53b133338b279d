"""Guarding against the two ways in which a parallel start goes wrong in silence."""

import os
import sys
import time
from functools import cache
from types import TracebackType

from mpi4py import MPI

from dolfrac.errors import InputError

# What launchers tell a process: the number of ranks, and its own.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "MV2_COMM_WORLD_SIZE": "MV2_COMM_WORLD_RANK",
}


def stray_rank() -> int | None:
    """This process's rank, if a launcher started several that MPI has not joined together."""
    for size, rank in _LAUNCHERS.items():
        if MPI.COMM_WORLD.size == 1 and os.environ.get(size, "1") not in ("", "1"):
            return int(os.environ.get(rank, "0"))
    return None


@cache
def check() -> None:
    """Refuse to run as separate copies, and make an uncaught error on one rank end them all."""
    if stray_rank() is not None:
        own = os.path.join(os.path.dirname(sys.executable), "mpirun")
        raise InputError(
            f"This mpirun belongs to another MPI than the {MPI.get_vendor()[0]} that DOLFINx uses, so it has "
            "started separate copies, which would each solve everything and overwrite each other's files. "
            f"Use {own if os.path.exists(own) else 'the mpirun of that MPI'}."
        )
    if MPI.COMM_WORLD.size > 1 and sys.excepthook is sys.__excepthook__:
        sys.excepthook = _end_all


def _end_all(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
    sys.__excepthook__(kind, error, traceback)
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # for the launcher to pass that on
    MPI.COMM_WORLD.Abort(1)  # or this rank would wait at exit for the others, which wait for it
