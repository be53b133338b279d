"""Gmsh's .geo files. They are programs, so gmsh gets only a copy that can build geometry and nothing else."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

from dolfrac.core import checks, scripts
from dolfrac.core.errors import InputError
from dolfrac.mesh.cells import RawMesh
from dolfrac.readers.formats import msh
from dolfrac.readers.formats.gmsh_model import SCRIPT, GmshModel
from dolfrac.readers.formats.source import Source

_TOKEN = re.compile(
    r"""//[^\n]*|/\*.*?\*/|"[^"\n]*"|'[^'\n]*'|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\s+|.""",
    re.DOTALL | re.ASCII,
)
# Statements that only write or show something are left out; dolfrac saves the mesh itself.
_DROPPED = {"Save", "Print", "Printf", "Exit", "Draw", "Sleep", "General", "PostProcessing"}
_REFUSED = {"System", "SystemCall", "NonBlockingSystemCall", "ExternalProcess", "OnelabRun", "Solver", "Plugin"}
_REFUSED |= {"CreateDir", "DeleteFile", "RenameFile", "SendToServer", "MergeWithBoundingBox", "SetCurrentWindow"}
_REFUSED |= {"StringToName", "S2N", "GetValue", "GetStringValue", "View"}  # they could spell the others, or wait
_SHAPES = (".step", ".stp", ".iges", ".igs", ".brep", ".stl")
_MAX_FILES = 100


def read(source: Source) -> RawMesh:
    """Mesh the geometry."""
    folder = source.scratch()
    (folder / "model.geo").write_text(_harmless(source, folder, []) + "\n", encoding="utf-8")
    return meshed(source, folder / "model.geo")


def meshed(source: Source, model: Path, unit: float = 1) -> RawMesh:
    """Have gmsh mesh `model`, the copy of `source` in a scratch folder. `unit` is the user's, in gmsh's lengths."""
    files = {file.name: file.read_bytes() for file in model.parent.iterdir()}
    job = ("mesh", checks.memory(), model.name, source.size, unit)
    status, reason = scripts.run(SCRIPT, job, str(model.parent))
    if status:
        needs = " Meshing needs gmsh and its libraries; see dolfrac info." * (status != scripts.REFUSED)
        reason = reason.replace(model.name, source.path.name).rstrip(".")
        raise InputError(f"gmsh cannot mesh '{source.path}': {reason}.{needs}")
    source.warnings += model.with_name("warnings.txt").read_text(encoding="utf-8").splitlines()
    raw = msh.parse(model.with_suffix(".msh").read_bytes(), source.warnings)
    source.model = GmshModel.meshed(model, files, unit)
    return replace(raw, points=raw.points / unit)


def _harmless(source: Source, folder: Path, used: list[Path]) -> str:
    """The program without comments, with what it includes written out, and with its shapes copied to `folder`."""
    path = source.path

    def refuse(reason: str) -> InputError:
        return InputError(
            f"'{path}' {reason}. Opening a mesh runs no commands: remove that, or mesh it with gmsh itself."
        )

    tokens = iter(_TOKEN.findall(source.text))
    kept = []
    for token in tokens:
        if token in _REFUSED:
            raise refuse(f"uses {token}")
        if token in ('"', "'", "\0"):
            raise refuse("has an unclosed string, or is no text")
        if token.startswith(("//", "/*")) or token in _DROPPED:
            skipped = token
            while token in _DROPPED and (last := next(tokens, ";")) != ";":
                skipped += last
            kept.append(" " + "\n" * skipped.count("\n"))  # gmsh's messages keep their line numbers
        elif token in ("Include", "Merge", "ShapeFromFile"):
            between = ""
            while (name := next(tokens, "")).isspace() or (token == "ShapeFromFile" and name in ("(", "[")):
                between += name
            other = path.parent / name[1:-1].replace("\\", "/")
            if len(name) < 3 or name[0] not in "\"'" or other.suffix.lower() not in (".geo", *_SHAPES):
                raise refuse(f"uses {token} on something other than a plainly named .geo, CAD or STL file")
            if not other.is_file() or len(used) >= _MAX_FILES:
                raise InputError(f"'{path}' uses '{other}', which is missing or includes itself. Check its path.")
            used.append(other)
            while (closing := next(tokens, "")).isspace():
                pass
            if closing not in (";", ")", "]"):
                raise refuse(f"computes the file name for {token}")
            companion = source.companion(name[1:-1])
            if other.suffix.lower() == ".geo":
                kept.append(f"\n{_harmless(companion, folder, used)}\n")
            else:
                copy = shutil.copyfile(other, folder / f"shape{len(used)}{other.suffix.lower()}")
                kept.append(f'{token}{between}"{Path(copy).name}"{closing}')
        else:
            kept.append(token)
    return "".join(kept)
