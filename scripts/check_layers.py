"""Check the two rules of the package's layout: imports point one way, and underscores mean private.

Usage: python scripts/check_layers.py [FOLDER]
"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

# A folder imports only from those in earlier rows.
LAYERS = (
    ("core",),
    ("mesh",),
    ("readers",),
    ("data",),
    ("spaces",),
    ("systems",),
    ("output",),
    ("model",),
    ("extension", "integral"),
    ("classical",),
    ("circuits",),
    ("schrodinger",),
    ("drivers",),
    ("quantum",),
    ("studies",),
    ("cli",),
)
RANKS = {folder: rank for rank, folders in enumerate(LAYERS) for folder in folders}
METHODS, SOLVERS = {"extension", "integral"}, {"classical", "schrodinger"}
# The one file that may use DOLFINx's private attributes.
FOREIGN = {"mesh/dolfinx_internals.py"}
DOCUMENTED = {"_replace", "_asdict", "_fields", "_exit"}  # of named tuples, and of os


def is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("__") and name not in DOCUMENTED


def imported(node: ast.AST) -> Iterator[list[str]]:
    """The dotted names that a statement takes from dolfrac, without the package's own."""
    names = []
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        names = [f"{'dolfrac.relative' if node.level else node.module}.{alias.name}" for alias in node.names]
    yield from (name.split(".")[1:] for name in names if name.split(".")[0] == "dolfrac")


def faults(path: Path, package: Path) -> Iterator[str]:
    place = path.relative_to(package)
    folder = place.parts[0] if len(place.parts) > 1 else None
    if folder not in RANKS and place.name not in ("__init__.py", "__main__.py") or folder and folder not in RANKS:
        yield f"{path}:1: it is in no folder of the layout"
        return
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        for parts in imported(node):
            target = parts[0] if parts and parts[0] in RANKS else None
            # Only the command line stands above the package's front.
            backwards = RANKS[target] >= RANKS[folder] if target and folder else folder not in (None, "cli")
            if target != folder and (backwards or (folder in SOLVERS and target in METHODS)):
                yield f"{path}:{node.lineno}: {folder}/ must not import {'.'.join(['dolfrac', *parts])}"
            if any(map(is_private, parts)):
                yield f"{path}:{node.lineno}: {parts[-1]} is private to its module"
        if isinstance(node, ast.Attribute) and is_private(node.attr) and place.as_posix() not in FOREIGN:
            owner = ast.unparse(node.value)
            if owner not in ("self", "cls", "super()"):
                yield f"{path}:{node.lineno}: {owner}.{node.attr} is private to its object"


def main(package: Path) -> int:
    found = [fault for path in sorted(package.rglob("*.py")) for fault in faults(path, package)]
    print("\n".join(found) or "The layout holds.")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "dolfrac"))
