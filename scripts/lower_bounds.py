"""Print each of pyproject.toml's dependencies, those of circuits included, pinned to its lower bound."""

import re
import tomllib
from pathlib import Path


def lower_bounds(extras: tuple[str, ...] = ("circuits",)) -> dict[str, str]:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    bounds = {}
    for requirement in sum((project["optional-dependencies"][extra] for extra in extras), project["dependencies"]):
        if not (match := re.match(r"([\w.-]+)>=([\w.]+)", requirement)):
            raise SystemExit(f"Error: pyproject.toml gives '{requirement}' no lower bound.")
        bounds[match[1]] = match[2]
    return bounds


if __name__ == "__main__":
    for name, version in lower_bounds().items():
        # DOLFINx's wheels are post-releases, such as 0.11.0.post0, which == would not match.
        print(f"{name}=={version}{'.*' * name.startswith('dolfinx')}")
