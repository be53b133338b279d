"""XDMF files, laid out as DOLFINx's are.

Parallel HDF5 hangs when a write fails on some ranks only. So rank 0 alone makes room for each array in
the HDF5 file, and every rank fills its own rows by a plain write, whose failure can be shared.
"""

import io
from collections.abc import Buffer
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from dolfinx import fem

from dolfrac.core import parallel
from dolfrac.core.parallel import Array, Comm
from dolfrac.output import grids

_TOPOLOGIES = {  # of degree 1 and 2
    "interval": ("PolyLine", "Edge_3"),
    "triangle": ("Triangle", "Triangle_6"),
    "quadrilateral": ("Quadrilateral", "Quadrilateral_9"),
    "tetrahedron": ("Tetrahedron", "Tetrahedron_10"),
    "hexahedron": ("Hexahedron", "Hexahedron_27"),
    "prism": ("Wedge", "Wedge_18"),
}
_THE_MESH = "xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry])"


class Series:
    """One function on one mesh at several times, in the HDF5 file `data`. XDMF has cells of degree 1 and 2."""

    def __init__(self, comm: Comm, data: Path) -> None:
        self._comm, self._data = comm, data
        self._root = ElementTree.Element("Xdmf", {"Version": "3.0", "xmlns:xi": "http://www.w3.org/2001/XInclude"})
        self._domain = ElementTree.SubElement(self._root, "Domain")

    def add(self, time: float, function: fem.Function) -> None:
        """Store the values at one more time, and with the first ones the mesh. Collective."""
        sampled, name = grids.on_equispaced_nodes(function, min(grids.full_degree(function), 2)), function.name
        if not len(self._domain):
            self._add_mesh(grids.owned_part(sampled))
            ElementTree.SubElement(self._domain, "Grid", Name=name, GridType="Collection", CollectionType="Temporal")
        label = repr(time).removesuffix(".0")
        step = ElementTree.SubElement(self._domain[-1], "Grid", Name=name, GridType="Uniform")
        ElementTree.SubElement(step, "xi:include", xpointer=_THE_MESH)
        ElementTree.SubElement(step, "Time", Value=label)
        values = sampled.x.array[: sampled.function_space.dofmap.index_map.size_local, None]
        attribute = ElementTree.SubElement(step, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
        attribute.append(self._stored(f"/Function/{name}/{label.replace('.', '_')}", values))

    def write_index(self, path: Path) -> None:
        """Write the .xdmf file, beside the data, for the times so far."""
        ElementTree.indent(self._root)
        path.write_bytes(ElementTree.tostring(self._root, "utf-8", xml_declaration=True) + b"\n")

    def _add_mesh(self, grid: grids.Grid) -> None:
        mesh = ElementTree.SubElement(self._domain, "Grid", Name="mesh", GridType="Uniform")
        ElementTree.SubElement(
            mesh,
            "Topology",
            TopologyType=_TOPOLOGIES[grid.kind][grid.degree - 1],
            NumberOfElements=str(self._comm.allreduce(len(grid.cells))),
            NodesPerElement=str(grid.cells.shape[1]),
        ).append(self._stored("/Mesh/mesh/topology", grid.cells))
        points = np.pad(grid.points, ((0, 0), (0, int(grid.points.shape[1] == 1))))
        geometry = ElementTree.SubElement(mesh, "Geometry", GeometryType="XYZ"[: points.shape[1]])
        geometry.append(self._stored("/Mesh/mesh/geometry", points))

    def _stored(self, name: str, rows: Array) -> ElementTree.Element:
        """Store the ranks' rows, of 8-byte numbers, end to end. Returns the item that names them. Collective."""
        counts = self._comm.allgather(len(rows))
        shape = sum(counts), rows.shape[1]
        start = parallel.on_root(self._comm, lambda: _allocated(self._data, name, shape, rows.dtype))
        with parallel.raise_on_all_ranks(self._comm), self._data.open("r+b") as file:
            file.seek(start + sum(counts[: self._comm.rank]) * shape[1] * rows.itemsize)
            file.write(rows.tobytes())
        item = ElementTree.Element("DataItem", Dimensions=f"{shape[0]} {shape[1]}", Precision="8", Format="HDF")
        item.set("NumberType", "Int" if rows.dtype.kind == "i" else "Float")
        item.text = f"{self._data.name}:{name}"
        return item


def _allocated(path: Path, name: str, shape: tuple[int, int], dtype: np.dtype[np.generic]) -> int:
    """Add an unfilled array to an HDF5 file, and return the place of its first byte."""
    from dolfrac.core.hdf5 import h5py

    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    new = not path.exists()
    with _QuietFile(path, "w+" if new else "r+") as raw, h5py.File(raw, "w" if new else "r+") as file:
        start = file.create_dataset(name, shape, dtype, dcpl=settings, fill_time="never").id.get_offset()
    if raw.failure:
        raise raw.failure
    return int(start)


class _QuietFile(io.FileIO):
    """Keeps a failed write from HDF5, which could then not close the file, and would crash at exit."""

    failure: OSError | None = None

    def write(self, content: Buffer, /) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error.with_traceback(None)
            return size or 0
