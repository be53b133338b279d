"""A progress bar that appears only on a terminal, and only once a run has proved long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol

from dolfrac.core.parallel import Comm

type Advance = Callable[[float], None]

_PATIENCE = 1.0  # seconds


class AdvanceWithRemark(Protocol):
    def __call__(self, amount: float, remark: str = "", /) -> None:
        """Take the amount of work just done, and words to show beside the label."""


@contextmanager
def progress(comm: Comm, label: str, total: float) -> Iterator[AdvanceWithRemark]:
    """Yield a function that takes the amount of work just done."""
    start, done, bar = time.monotonic(), 0.0, None
    visible = comm.rank == 0 and sys.stderr is not None and sys.stderr.isatty()

    def advance(amount: float, remark: str = "") -> None:
        nonlocal done, bar
        done += amount
        if bar is None and visible and time.monotonic() - start > _PATIENCE:
            from rich.console import Console
            from rich.progress import Progress, TimeElapsedColumn

            bar = stack.enter_context(
                Progress(
                    *Progress.get_default_columns()[:3],
                    TimeElapsedColumn(),
                    console=Console(stderr=True),
                    transient=True,
                    redirect_stdout=False,
                )
            )
            bar.add_task(label, total=total)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done, description=f"{label}. {remark}" if remark else label)

    with ExitStack() as stack:
        yield advance
