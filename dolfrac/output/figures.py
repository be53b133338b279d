"""Saving a Matplotlib figure that rank 0 draws."""

from collections.abc import Callable
from os import PathLike
from typing import Any

from dolfrac import parallel
from dolfrac.output.pictures import ENDINGS
from dolfrac.output.staging import staged, writable


def save(
    comm: parallel.Comm, path: str | PathLike[str], size: tuple[float, float], draw: Callable[[Any], None]
) -> None:
    """Call `draw` with an empty figure of that size in inches, on rank 0, and save it. Collective."""
    with staged(comm, writable(comm, path, ENDINGS)) as scratch, parallel.together(comm):
        if comm.rank == 0:
            from matplotlib.figure import Figure

            figure = Figure(figsize=size, layout="constrained")
            draw(figure)
            figure.savefig(scratch, dpi=130)
