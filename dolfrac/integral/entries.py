"""The entries of the nonlocal matrix, in any dimension and for any storage."""

from functools import cached_property
from importlib import import_module

import numpy as np

from dolfrac.core.parallel import Array
from dolfrac.core.progress import Advance
from dolfrac.integral import far
from dolfrac.integral.hats import Hats, concatenated_ranges
from dolfrac.integral.panels import Panels


class Entries:
    """The form between hats, to the accuracy of `plan`. Entries on the diagonal are halved, as `Panels` hold them.

    Attributes:
        uncertainty: What cancellation may have cost the worst entry so far, relative to the diagonal.
    """

    def __init__(self, hats: Hats, plan: far.Expansion) -> None:
        self._hats, self._plan, self.uncertainty = hats, plan, 0.0

    @cached_property
    def _cloud(self) -> far.Cloud:
        return far.cloud(self._hats, self._plan)

    def fill_far(self, out: Array, panels: Panels) -> Array:
        """Set the entries of hats that lie apart. Returns the row, the column and the place of each other one."""
        return far.fill(out, panels, self._cloud, self._plan)

    def near(self, rows: Array, columns: Array, advance: Advance) -> tuple[Array, Array]:
        """Those other entries, and what cancellation may have cost each. `advance` is told each share that is done."""
        if not len(rows):
            return np.zeros(0), np.zeros(0)
        involved = np.zeros(len(self._hats), dtype=bool)
        involved[rows] = involved[columns] = True
        numbers, hats, plan = np.cumsum(involved) - 1, self._hats.subset(np.flatnonzero(involved)), self._plan
        near_field = import_module(f"dolfrac.integral.near_{hats.dim}d")
        values, errors = near_field.entries(hats, plan, numbers[rows], numbers[columns], advance)
        diagonal = rows == columns
        scales = np.full(len(self._hats), np.inf)  # of the hats whose diagonal entry is among these
        scales[rows[diagonal]] = np.abs(values[diagonal]) ** 0.5
        self.uncertainty = float(np.max(errors / scales[rows] / scales[columns], initial=self.uncertainty))
        return np.where(diagonal, values / 2, values), errors

    def fill(self, out: Array, panels: Panels, advance: Advance) -> None:
        """Set all the entries of `panels`, with work space for no hats but theirs."""
        used = np.zeros(len(self._hats), dtype=bool)
        used[concatenated_ranges(panels.first_rows, panels.last_rows)] = used[panels.columns] = True
        numbers, part = np.cumsum(used) - 1, Entries(self._hats.subset(np.flatnonzero(used)), self._plan)
        first_rows, heights = numbers[panels.first_rows], panels.last_rows - panels.first_rows
        renumbered = Panels.of(first_rows, first_rows + heights, np.diff(panels.column_starts), numbers[panels.columns])
        rows, columns, places = part.fill_far(out, renumbered).T
        out[places] = part.near(rows, columns, advance)[0]
        self.uncertainty = float(np.max([self.uncertainty, part.uncertainty]))
