"""STL, OBJ, OFF, PLY, Medit, DOLFIN's XML, and the formats that are left to meshio."""

import gzip
import struct

import meshio
import numpy as np
import pytest
from test_vtk_files import extent, loaded, measures

import dolfrac
from dolfrac.readers.formats import polygons

from helpers import jittered_square

POINTS, CELLS = jittered_square(3)
SPACE = np.column_stack([POINTS, 0 * POINTS[:, 0]])
CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (2, 1)]
SOLID = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1.0]]), [[0, 1, 2, 3], [1, 2, 3, 4]]


def rows(pattern):
    return "".join(pattern.format(*corner, k=k, n=k + 1) for k, corner in enumerate(CORNERS))


def facet(*corners):
    return (
        "facet\nouter loop\n"
        + "".join("VERTEX {} {} -0\n".format(*CORNERS[k]) for k in corners)
        + "endloop\nendfacet\n"
    )


PLY = (
    "ply\nformat {} 1.0\nelement vertex 6\nproperty float x\nproperty float y\nproperty float z\n"
    "element face 3\nproperty list uchar int vertex_indices\nproperty uint8 label\nend_header\n"
)
# A 2 x 1 rectangle, and the name of its right half.
FILES = {
    "m.stl": (
        f"solid a\n{facet(0, 1, 2)}{facet(0, 2, 3)}{facet(0, 0, 3)}endsolid\n"
        f"solid the end\n{facet(1, 4, 5)}{facet(1, 5, 2)}endsolid the end\n",
        "the end",
    ),
    "m.obj": (
        rows("v {} {} 0 1 1 1\n") + "vn 0 0 1\nf 1//1 2//1 \\\n3//1 4//1 # c\ng a b\nf -5 -2 -1\n f 2/1 6/2 3/3",
        "b",
    ),
    "m.off": ("COFF\n# c\n6  1 0\n" + rows("{} {} 0 9 9 9 9\n") + "6 0 1 4 5 2 3 0.5 0.5 0.5\n", None),
    "m.ply": (PLY.format("ascii") + rows("{} {} 0\n") + "3 1 4 5 7\n4 0 1 2 3 1\n3 1 5 2 7\n", "label:7"),
    "m.mesh": (
        "MeshVersionFormatted 1\nDimension 2\nVertices 6\n" + rows("{}e0 {} 0\n") + "RequiredEdges\n0\n"
        "Quadrilaterals\n1\n1 2 3 4 1\nTriangles 2\n2 5 6 7\n2 6 3 7\nEnd\n",
        "medit:ref:7",
    ),
    "m.mdpa": (
        "Begin Nodes\n" + rows("  {n} {} {} 0\n") + "End Nodes\n"
        "Begin Elements SmallDisplacementElement2D4N // c\n 1 0 1 2 3 4\n 2 0 2 5 6 3\nEnd Elements\n",
        None,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_hand_written_files_plain_and_packed_with_lone_carriage_returns(name, folder):
    text, tag = FILES[name]
    (folder / name).write_text(text)
    (folder / f"{name}.GZ").write_bytes(gzip.compress(text.replace("\n", "\r").encode()))
    for raw in (loaded(folder / name), loaded(folder / f"{name}.GZ")):
        assert extent(raw) == (2, 6)
        if tag:
            right = raw.blocks[0].tags[raw.names[2, tag]]
            assert (
                measures(raw)[right].sum() == pytest.approx(1) and raw.points[raw.blocks[0].nodes[right], 0].min() == 1
            )


def test_binary_ply_and_stl(folder):
    faces = struct.pack(">B3iBB4iBB3iB", 3, 1, 4, 5, 7, 4, 0, 1, 2, 3, 1, 3, 1, 5, 2, 7)
    vertices = np.pad(CORNERS, ((0, 0), (0, 1))).astype(">f4").tobytes()
    (folder / "m.ply").write_bytes(PLY.format("binary_big_endian").encode() + vertices + faces)
    meshio.Mesh(SPACE, [("triangle", CELLS)]).write(folder / "m.stl", binary=True)
    (folder / "m.stl").write_bytes(b"solid" + (folder / "m.stl").read_bytes()[5:])
    assert extent(loaded(folder / "m.ply")) == (2, 6) and extent(loaded(folder / "m.stl")) == (1, 12)
    for path in (folder / "m.ply", folder / "m.stl"):
        path.write_bytes(path.read_bytes()[:-3])
        with pytest.raises(dolfrac.InputError, match="truncated"):
            loaded(path)


def test_triangles_cover_star_shaped_polygons_once():
    radii, angles = np.random.default_rng(0).uniform(0.2, 1, (50, 11)), np.arange(11) * 2 * np.pi / 11
    points = np.stack([radii * np.cos(angles), 0 * radii, radii * np.sin(angles)], axis=2).reshape(-1, 3)
    _, triangles, origins = polygons.pieces(points, np.arange(550).reshape(50, 11), np.arange(50))
    a, b, c = points[triangles.T]
    areas = np.bincount(origins, np.linalg.norm(np.cross(b - a, c - a), axis=1))
    assert areas == pytest.approx((radii * np.roll(radii, 1, axis=1)).sum(axis=1) * np.sin(angles[1]))


def test_dolfin_xml_with_markers_and_files_beside_it(folder):
    def function(dim, values):
        entities = "".join(f'<entity index="{k}" value="{value}"/>' for k, value in enumerate(values))
        return (
            f'<dolfin><mesh_function type="uint" dim="{dim}" size="{len(values)}">{entities}</mesh_function></dolfin>'
        )

    meshio.Mesh(POINTS, [("triangle", CELLS)]).write(folder / "m.xml")
    markers = (
        '<mesh_value_collection dim="1"><value cell_index="0" local_entity="2" value="5"/></mesh_value_collection>'
    )
    (folder / "m.xml").write_text(
        (folder / "m.xml").read_text().replace("</mesh>", f"<domains>{markers}</domains></mesh>")
    )
    (folder / "m_fine.xml").write_text((folder / "m.xml").read_text())
    (folder / "m_facet_region.xml").write_text(function(1, [0] * 33))
    (folder / "m_physical_region.xml").write_text(function(2, [3] * 4 + [4] * 14))
    raw = loaded(folder / "m.xml")
    assert extent(raw) == (1, 12) and raw.blocks[0].tags[3].tolist() == [0, 1, 2, 3]
    assert raw.blocks[1].nodes[raw.blocks[1].tags[5]].tolist() == [sorted(CELLS[0])[:2]]


@pytest.mark.parametrize(
    "ending", ["avs", "cgns", "dat", "dato", "f3grid", "h5m", "hmf", "mdpa", "meshb", "msh", "vol"]
)
def test_what_meshio_writes_is_read(ending, folder):
    meshio.Mesh(SOLID[0], [("tetra", np.array(SOLID[1]))]).write(folder / f"m.{ending}")
    (folder / f"n.{ending}.gz").write_bytes(gzip.compress((folder / f"m.{ending}").read_bytes()))
    assert extent(loaded(folder / f"m.{ending}")) == extent(loaded(folder / f"n.{ending}.gz")) == (0.5, 6)


ZONE = "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n0 0\n1 0\n0 1\n1 2 3\n"
TIN = "TIN (((0 0 0, 1 0 0, 0 1 0, 0 0 0)))\n"


@pytest.mark.parametrize(
    ("name", "text", "construct"),
    [
        ("m.dat", f'VARIABLES = "X", "Y"\n{ZONE}{ZONE}', "2 zones"),
        ("m.msh", "(2 2)\n(10 (1 1 2 1 2)(\n0 0\n1 0\n))\n(13 (3 1 1 3 2)(\n1 2 1 0\n))\n", "given by their faces"),
        ("m.mdpa", FILES["m.mdpa"][0].replace("  1 0 0 0", "  9 0 0 0"), "numbered 1, 2, 3"),
        ("m.dato", "$INCLUDE more.dat\n", "INCLUDE"),
        ("m.f3grid", "G 1 0 0 0\nZONE T4 1 1 2 3 4\n", "keyword ZONE"),
        ("m.wkt", TIN + TIN, "one TIN"),
        ("m.vol", "mesh3d\ncurvedelements\n", "curvedelements"),
        ("m.mesh", FILES["m.mesh"][0].replace("RequiredEdges", "TrianglesP3"), "TrianglesP3"),
        ("m.obj", FILES["m.obj"][0] + "\nsurf 0 1 0 1 1 2 3 4\n", "surf"),
        ("m.vthb", '<VTKFile type="vtkOverlappingAMR"/>', "vtkOverlappingAMR"),
    ],
    ids=lambda value: value[:8],
)
def test_constructs_that_are_not_read_are_named(name, text, construct, folder):
    (folder / name).write_text(text)
    with pytest.raises(dolfrac.InputError, match=construct) as refusal:
        loaded(folder / name)
    assert "damaged" not in str(refusal.value)
