"""What meshio's readers would skip or misread in silence, found before they run."""

import io
import re
from collections.abc import Callable

import numpy as np

from dolfrac.readers.formats.source import Source, UnsupportedError

_KRATOS = {(2, 2): "Line2D2", (3, 2): "Line3D2", (2, 3): "Triangle2D3", (3, 3): "Triangle3D3"}
_KRATOS |= {(2, 4): "Quadrilateral2D4", (2, 6): "Triangle2D6", (2, 8): "Quadrilateral2D8", (2, 9): "Quadrilateral2D9"}
_KRATOS |= {(3, 4): "Tetrahedra3D4", (3, 6): "Prism3D6", (3, 8): "Hexahedra3D8", (3, 10): "Tetrahedra3D10"}
_KRATOS |= {(3, 20): "Hexahedra3D20", (3, 27): "Hexahedra3D27"}


def checked(source: Source, form: str) -> bytes:
    """The content as meshio must get it. Raises UnsupportedError for a construct that it would not read."""
    if construct := _CHECKS.get(form, lambda _: None)(source):
        raise UnsupportedError(f"{construct} is not supported. Convert the file to .vtu or .msh")
    if form == "mdpa":
        text = re.sub(r"(?m)^[ \t]+|[ \t]*//.*", "", source.text)
        text = re.sub(r"(?ms)^Begin Conditions.*?^End Conditions", "", text)  # they carry no tags through meshio
        return re.sub(r"Begin Elements\s+(\S+)", _kratos_shape, re.sub(r"\n\n+", "\n", text)).encode()
    return source.text.encode() if form in ("tecplot", "permas", "avsucd", "netgen") else source.content


def _kratos_shape(header: re.Match[str]) -> str:
    """meshio takes an element's shape from the number of its nodes alone, unless its name is a geometry's."""
    sizes = re.search(r"([23])D(\d+)N?", header[1])
    is_surface = re.search(r"Shell|Membrane|Surface|Quadrilateral|Triangle", header[1])
    shape = sizes and _KRATOS.get((2 if is_surface else int(sizes[1]), int(sizes[2])))
    if not shape or (re.search("Line|Beam|Truss", re.sub("(?i)linear", "", header[1])) and "Line" not in shape):
        raise UnsupportedError(f"the Kratos element {header[1]} is not supported. Convert the file to .vtu or .msh")
    return f"Begin Elements {shape}"


def _ansys(source: Source) -> str | None:
    if re.search(rb"\(\s*(?:20|30)?13\s*\(\s*0*[1-9a-fA-F]", source.content):
        return "a Fluent mesh whose cells are given by their faces (section 13)"
    return "a zone of mixed cells" if re.search(rb"12\s*\((?:\s*\w+){4}\s+0\s*\)\s*\(", source.content) else None


def _cgns(source: Source) -> str | None:
    from dolfrac.core.hdf5 import h5py

    if not source.content.startswith(b"\x89HDF"):
        return "CGNS that is not stored as HDF5"
    with h5py.File(io.BytesIO(source.content)) as file:
        paths: list[str] = []
        file.visit(paths.append)
        known = ("Base/Zone1/GridCoordinates/CoordinateX", "Base/Zone1/GridElements/ElementConnectivity")
        for path in paths:
            if path.endswith(("/CoordinateX", "/ElementConnectivity")) and path not in known:
                return f"the CGNS node {path.rpartition('/')[0]}, beyond one zone with one section of tetrahedra,"
        kind = file.get("Base/Zone1/GridElements/ data")
        return f"the CGNS element type {kind[0]}" if kind is not None and kind[0] != 10 else None


def _flac3d(source: Source) -> str | None:
    pattern = r"(?m)^[ \t]*(?!(?:G|Z|F|ZGROUP|FGROUP)\s)([A-Za-z]\w*)"
    found = b"\0" not in source.content[:8] and re.search(pattern, source.text)
    return f"the FLAC3D keyword {found[1]}" if found else None


def _h5m(source: Source) -> str | None:
    from dolfrac.core.hdf5 import h5py

    with h5py.File(io.BytesIO(source.content)) as file:
        start = file["tstt/nodes/coordinates"].attrs.get("start_id", 1)
    return "a MOAB file whose nodes are not numbered from 1" if start != 1 else None


def _mdpa(source: Source) -> str | None:
    sections = re.findall(r"(?s)Begin Nodes(.*?)End Nodes", source.text)
    numbers = np.array(re.findall(r"(?m)^\s*(\d+)\s", "".join(sections)), dtype=int)
    if len(sections) > 1 or not np.array_equal(numbers, np.arange(len(numbers)) + 1):
        return "a Kratos file whose nodes are not one block numbered 1, 2, 3 and so on"
    return "the Kratos block Geometries" if "Begin Geometries" in source.text else None


def _netgen(source: Source) -> str | None:
    if re.search(r"(?m)^identifications\s+[1-9]", source.text):
        source.warnings.append("The file identifies nodes, as for periodic sides. That is ignored: u = 0 there too.")
    return None


def _permas(source: Source) -> str | None:
    text = source.text.upper()
    if found := re.search(r"(?m)^\s*(\$INCLUDE|\$COOR[ \t]+(?!NSET|CART)\w+)|^[ \t]+(\$(?:COOR|ELEMENT))", text):
        return f"the PERMAS statement {found[1]}" if found[1] else f"an indented {found[2]}"
    return "more than one $COOR block" if text.count("$COOR") > 1 else None


def _tecplot(source: Source) -> str | None:
    zones = len(re.findall(r"(?im)^\s*ZONE\b(?!TYPE)", source.text))
    if zones > 1:
        return f"a Tecplot file with {zones} zones"
    found = re.search(r"(?i)\b(FEPOLYGON|FEPOLYHEDRON)\b", source.text)
    return f"the Tecplot zone type {found[1]}" if found else None


def _wkt(source: Source) -> str | None:
    words = re.findall(r"[A-Za-z]{2,}", source.text)
    return f"WKT other than one TIN ({' '.join(words[:3])})" if words != ["TIN"] else None


_CHECKS: dict[str, Callable[[Source], str | None]] = {"ansys": _ansys, "cgns": _cgns, "flac3d": _flac3d, "h5m": _h5m}
_CHECKS |= {"mdpa": _mdpa, "netgen": _netgen, "permas": _permas, "tecplot": _tecplot, "wkt": _wkt}
