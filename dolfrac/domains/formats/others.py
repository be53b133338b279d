"""VTU, VTK and the rest of meshio's formats."""

import contextlib
import io
import re
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

import meshio
import numpy as np

from dolfrac import scripts
from dolfrac.domains.cells import Block, RawMesh, reordered
from dolfrac.domains.formats.tags import labelled

_KINDS = {"vertex": "point", "line": "interval", "curve": "interval", "quad": "quadrilateral"}
_KINDS |= {"tetra": "tetrahedron", "wedge": "prism"}
_KINDS |= {name: name for name in ("triangle", "quadrilateral", "tetrahedron", "hexahedron", "pyramid")}
_FORMATS = {
    ending: forms for ending, forms in meshio.extension_to_filetypes.items() if forms not in (["svg"], ["xdmf"])
}
_FORMATS |= {".vtp": ["vtu"]}


def endings() -> list[str]:
    return list(_FORMATS)


def formats(path: Path) -> list[str]:
    """The formats that the name of the file allows."""
    name = path.name.lower()
    return [form for ending in endings() if name.endswith(ending) for form in _FORMATS[ending]]


def read(path: Path, content: bytes, form: str) -> RawMesh:
    """Read a file whose bytes, without any byte-order mark, are `content`."""
    with tempfile.TemporaryDirectory() as folder:
        if len(content) != path.stat().st_size:
            path = Path(folder) / path.name
            path.write_bytes(content)
        try:
            mesh = _guarded(path, form)
        except Exception:
            # VTK's own readers know more variants: polygonal data, several pieces, other compressors.
            plain = Path(folder) / "plain.vtu"
            if (
                form not in ("vtk", "vtu")
                or scripts.run(Path(__file__).with_name("run_vtk.py"), (str(path), str(plain)))[0]
            ):
                raise
            mesh = _guarded(plain, "vtu")
    blocks = [_block(cells) for cells in mesh.cells]
    scalars = {
        name: [np.ravel(part) for part in parts]
        for name, parts in mesh.cell_data.items()
        if all(np.size(part) == len(block.nodes) and _numeric(part) for part, block in zip(parts, blocks, strict=True))
    }
    blocks = labelled(blocks, scalars)
    names = {(int(entry[1]), name): int(entry[0]) for name, entry in mesh.field_data.items() if np.shape(entry) == (2,)}
    # Named sets, as Abaqus has them, get numbers after all others.
    number = max((tag for block in blocks for tag in block.tags), default=0)
    for name, parts in mesh.cell_sets.items():
        if name not in {known for _, known in names} and not name.startswith("gmsh:"):
            number += 1
            for block, rows in zip(blocks, parts, strict=False):
                if rows is not None and len(rows):
                    block.tags[number], names[block.dim, name] = np.asarray(rows, dtype=int), number
    data = {
        name: np.ravel(values).astype(float)
        for name, values in mesh.point_data.items()
        if np.size(values) == len(mesh.points) and _numeric(values)
    }
    return RawMesh(np.asarray(mesh.points, dtype=float), blocks, names, data)


def _numeric(values: np.ndarray) -> bool:
    return np.asarray(values).dtype.kind in "biuf"


def _block(cells: meshio.CellBlock) -> Block:
    family = re.sub(r"^vtk_lagrange_|\d+$", "", cells.type.lower())
    if family == "polygon":
        family = {3: "triangle", 4: "quad"}.get(np.shape(cells.data)[-1], family)
    if family not in _KINDS:
        raise ValueError(f"its cells ({cells.type}) are not supported; split them into triangles or tetrahedra")
    nodes = np.asarray(cells.data, dtype=np.int64)
    if not len(nodes):
        return Block("point", np.zeros((0, 1), dtype=np.int64))
    return Block(_KINDS[family], reordered(_KINDS[family], nodes, "vtk"))


def _guarded(path: Path, form: str) -> meshio.Mesh:
    """meshio prints its errors and exits, and some of its readers never return from a truncated file."""
    said = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(said),
            contextlib.redirect_stderr(said),
            warnings.catch_warnings(action="ignore"),
            _time_limit(3 + path.stat().st_size / 2e5),
        ):
            mesh = meshio.read(path, form)
    except SystemExit:
        reason = said.getvalue().partition("Error: Couldn't read")[0].strip()
        raise ValueError(f"it is no valid {form} file" + (f" ({reason[:200]})" if reason else "")) from None
    except ImportError as error:
        raise ValueError(f"the {form} format needs a package that is missing: pip install {error.name}") from None
    if "cannot handle" in said.getvalue():  # meshio drops such cells and goes on
        raise ValueError(" ".join(said.getvalue().split()).removeprefix("Warning: "))
    return mesh


@contextlib.contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    """Interrupt the block once it has used that much processor time. Only the main thread can be."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def expire(*_: object) -> None:
        raise ValueError("the reader does not come to an end")

    previous = signal.signal(signal.SIGVTALRM, expire)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds, 0.5)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
