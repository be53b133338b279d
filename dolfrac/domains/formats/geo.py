"""Gmsh's .geo files. They are programs, so gmsh gets only a copy that can build geometry and nothing else."""

import re
import shutil
import tempfile
from pathlib import Path

from dolfrac import checks, scripts
from dolfrac.domains.cells import RawMesh
from dolfrac.domains.formats import msh
from dolfrac.domains.formats.records import decoded, unmarked
from dolfrac.domains.formats.source import Source
from dolfrac.errors import InputError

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
    path, size = source.path, source.size
    with tempfile.TemporaryDirectory() as folder:
        used: list[Path] = []
        Path(folder, "model.geo").write_text(_harmless(path, Path(folder), used) + "\n", encoding="utf-8")
        status, reason = scripts.run(Path(__file__).with_name("run_gmsh.py"), (size, checks.memory()), folder)
        if status:
            needs = " Meshing needs gmsh and its libraries; see dolfrac info." * (status != scripts.REFUSED)
            raise InputError(f"gmsh cannot mesh '{path}': {reason.replace('model.geo', path.name).rstrip('.')}.{needs}")
        source.files += used
        return msh.parse(Path(folder, "model.msh").read_bytes())


def _harmless(path: Path, folder: Path, used: list[Path]) -> str:
    """The program without comments, with what it includes written out, and with its shapes copied to `folder`."""

    def refuse(reason: str) -> InputError:
        return InputError(
            f"'{path}' {reason}. Opening a mesh runs no commands: remove that, or mesh it with gmsh itself."
        )

    tokens = iter(_TOKEN.findall(decoded(unmarked(path.read_bytes()))))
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
            if other.suffix.lower() == ".geo":
                kept.append(f"\n{_harmless(other, folder, used)}\n")
            else:
                copy = shutil.copyfile(other, folder / f"shape{len(used)}{other.suffix.lower()}")
                kept.append(f'{token}{between}"{Path(copy).name}"{closing}')
        else:
            kept.append(token)
    return "".join(kept)
