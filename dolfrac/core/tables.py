"""Numbers and tables for people to read."""

from collections.abc import Mapping, Sequence


def shown(value: object, digits: int = 8) -> str:
    if isinstance(value, float):
        return f"{value:.2e}" if 0 < abs(value) < 1e-4 else f"{value:.{digits}g}"
    if isinstance(value, int) and abs(value) >= 10**9:
        text = str(value)
        return f"{text[0]}.{text[1:3]}e+{len(text) - 1}"
    if isinstance(value, list):
        return ", ".join(shown(item, digits) for item in value)
    return "-" if value is None else str(value)


def table(rows: Sequence[Mapping[str, object]], columns: Sequence[str]) -> str:
    """Aligned columns under their names. Energies and probes keep eight digits, and other numbers three."""
    cells = [[name.replace("_", " ") for name in columns]]
    cells += [[shown(row.get(name), 8 if name in ("energy", "probes") else 3) for name in columns] for row in rows]
    widths = [max(len(line[k]) for line in cells) for k in range(len(columns))]
    words = [any(isinstance(row.get(name), str) for row in rows) for name in columns]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            cell.ljust(n) if left else cell.rjust(n) for cell, n, left in zip(line, widths, words, strict=True)
        ).rstrip()
        for line in cells
    )
