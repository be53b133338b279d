"""The picture of an estimate."""

import math
from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from dolfrac.core.parallel import Comm
from dolfrac.core.report import Report
from dolfrac.output import figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# label: where the figure is in a report, colour, line style
_CURVES = {
    "paper's matrix: queries": (("systems", "paper", "queries"), "C3", "-"),
    "y modes: queries": (("systems", "modes", "queries"), "C0", "-"),
    "finite differences: queries": (("systems", "difference", "queries"), "C2", "-"),
    "paper's asymptotic formula, no VTAA": (("paper_formulas", "queries"), "C1", ":"),
    "paper's asymptotic formula, VTAA": (("paper_formulas", "queries_with_vtaa"), "C4", ":"),
    "CG on the paper's matrix: flops": (("classical", "cg_paper", "flops"), "black", "--"),
    "sine transforms, any f: flops": (("classical", "sine_transforms", "flops"), "dimgray", "-."),
    "sums of products, separable f: flops": (("classical", "sums_of_products", "flops"), "darkgray", "--"),
}


def plot(comm: Comm, path: str | PathLike[str], grid: Mapping[tuple[int, int], Report], here: tuple[int, int]) -> None:
    """`grid` has a report for each dimension and number of cells a side; `here` is one of them. Collective."""
    dims, sizes = (np.array(sorted(set(values))) for values in zip(*grid, strict=True))
    logs = {
        label: np.array([[_log(grid[d, n], keys) for n in sizes] for d in dims])
        for label, (keys, _, _) in _CURVES.items()
    }

    def draw(figure: "Figure") -> None:
        report = grid[here]
        figure.suptitle(
            f"s = {report['s']:g}, tol = {report['tol']:g}. A query is no flop, and a run yields only a state."
        )
        by_dim, by_size, crossings = figure.subplots(1, 3)
        for label, (_, colour, style) in _CURVES.items():
            by_dim.plot(dims, logs[label][:, sizes == here[1]], style, color=colour, label=label)
            by_size.plot(sizes, logs[label][dims == here[0]][0], style, color=colour)
        by_dim.set(title=f"{here[1]} cells a side", xlabel="dimension d", ylabel="log₁₀ of the cost")
        by_size.set(title=f"d = {here[0]}", xlabel="cells a side, 1/h", ylabel="log₁₀ of the cost", xscale="log")
        by_dim.legend(fontsize=8)

        for label, (keys, colour, _) in list(_CURVES.items())[:3]:
            for rival, (_, _, style) in list(_CURVES.items())[5:]:
                first = [_crossing(dims, gaps) for gaps in (logs[label] - logs[rival]).T]
                if np.isfinite(first).any():
                    crossings.plot(
                        sizes, first, style, marker="o", color=colour, label=f"{keys[1]} < {rival.split(':')[0]}"
                    )
        title = f"queries fall below flops above this d\n(pairs that do not cross by d = {dims[-1]} are left out)"
        crossings.set(
            title=title, xlabel="cells a side, 1/h", ylabel="dimension d", xscale="log", ylim=(0, 1.5 * dims[-1])
        )
        if crossings.lines:
            crossings.legend(fontsize=8, handlelength=5)
        for axes in (by_size, crossings):
            axes.set_xticks(sizes, map(str, sizes))
            axes.minorticks_off()
        for axes in (by_dim, by_size, crossings):
            axes.grid(alpha=0.3)

    figures.save(comm, path, (15, 5.2), draw)


def _log(report: Report, keys: tuple[str, ...]) -> float:
    """log10 of the figure at that place in a report, or NaN if it has none."""
    if keys[0] not in report:
        return np.nan
    return _log(report[keys[0]], keys[1:]) if keys[1:] else math.log10(report[keys[0]])


def _crossing(dims: np.ndarray, gaps: np.ndarray) -> float:
    """The dimension above which the gaps stay negative."""
    if not gaps[-1] < 0:
        return np.nan
    last = max(np.flatnonzero(gaps >= 0).tolist(), default=-1)
    return float(dims[0] if last < 0 else np.interp(0, gaps[[last + 1, last]], dims[[last + 1, last]]))
