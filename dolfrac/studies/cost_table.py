"""An estimate as text."""

from dolfrac.core.report import Report
from dolfrac.core.tables import table

_HIDDEN = ("probabilities", "success_probability", "recover_at", "profile", "modes")
_FORMULAS = {
    "queries": "d^2 3^(5d/2) h^-4.5",
    "queries_with_vtaa": "d 3^(3d/2) h^-2.5",
    "cg": "d^(1/2) 3^(3d/2) h^-(d+2)",
}


def text(report: Report) -> str:
    parts = [_quantum(report)]
    rows = [{"classical": name.replace("_", " "), **row} for name, row in report["classical"].items()]
    parts.append(table(rows, ["classical", "iterations", "flops"]))
    if "paper_formulas" in report:
        rows = [
            {"paper, asymptotic": name.replace("_", " "), "formula": _FORMULAS[name], "value": value}
            for name, value in report["paper_formulas"].items()
        ]
        parts.append(table(rows, list(rows[0])))
    lines = [f"Skipped {name}: {reason}" for name, reason in report["skipped"].items()]
    lines.append(f"The best classical method here is: {report['best_classical'].replace('_', ' ')}.")
    return "\n\n".join([*parts, "\n".join([*lines, *report["notes"]])])


def _quantum(report: Report) -> str:
    """A column for each system."""
    exponents, columns = report.get("exponents", {}), {}
    for name, row in report["systems"].items():
        columns[name] = {key: value for key, value in row.items() if key not in _HIDDEN}
        columns[name] |= {f"probability: {key}": value for key, value in row["probabilities"].items()}
        for key, value in exponents.get(name, {}).items():
            columns[name][f"exponent of {key} in 1/h (paper: {exponents['claimed'][key]:g})"] = value
    keys = dict.fromkeys(key for column in columns.values() for key in column)
    rows = [{"quantum": key.replace("_", " "), **{name: columns[name].get(key) for name in columns}} for key in keys]
    return table(rows, ["quantum", *columns])
