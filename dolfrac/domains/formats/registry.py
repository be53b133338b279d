"""Which reader takes a file. A format is a module of this folder with `read(source) -> RawMesh`, and a line here."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from dolfrac.domains.cells import RawMesh
from dolfrac.domains.formats.source import Source


@dataclass(frozen=True)
class Format:
    """A file has this format if its start matches `signature`, or failing any such match if it has an ending."""

    module: str
    endings: tuple[str, ...]
    signature: bytes | None = None
    is_geometry: bool = False  # it is meshed on reading, so a size applies


FORMATS = (
    Format("msh", (), rb"(?s).*?\$MeshFormat\s+[24]"),
    Format("xdmf", (".xdmf", ".xmf")),
    Format("geo", (".geo",), is_geometry=True),
)


def endings() -> list[str]:
    return [ending for form in FORMATS for ending in form.endings]


def is_geometry(path: Path) -> bool:
    name = path.name.lower().removesuffix(".gz")
    return any(form.is_geometry and name.endswith(form.endings) for form in FORMATS)


def reader(source: Source) -> Callable[[Source], RawMesh] | None:
    """The reader of a file's format, if there is one."""
    found = [form for form in FORMATS if form.signature and re.match(form.signature, source.content[:100_000])]
    found += [form for form in FORMATS if source.name.lower().endswith(form.endings)]
    return import_module(f"{__package__}.{found[0].module}").read if found else None
