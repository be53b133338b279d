"""Saving a Matplotlib figure that rank 0 draws."""

import io
from collections.abc import Callable
from os import PathLike
from typing import TYPE_CHECKING

from dolfrac.core import parallel
from dolfrac.output.pictures import ENDINGS
from dolfrac.output.staging import staged, writable

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


def save(
    comm: parallel.Comm, path: str | PathLike[str], size: tuple[float, float], draw: Callable[["Figure"], None]
) -> None:
    """Call `draw` with an empty figure of that size in inches, on rank 0, and save it. Collective."""
    with staged(comm, writable(comm, path, ENDINGS)) as scratch, parallel.raise_on_all_ranks(comm):
        if comm.rank == 0:
            from matplotlib.figure import Figure

            figure = Figure(figsize=size, layout="constrained")
            draw(figure)
            figure.savefig(content := io.BytesIO(), format=scratch.suffix[1:].lower(), dpi=130)
            scratch.write_bytes(content.getbuffer())  # image libraries overlook some failed writes


def plain_ticks(*axes: "Axis") -> None:
    """Label short logarithmic axes at 1, 2 and 5, where Matplotlib's own labels run into each other."""
    from matplotlib import ticker

    for axis in axes:
        low, high = axis.get_view_interval()
        if high < 300 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 5 * low else range(1, 10)))
            axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
