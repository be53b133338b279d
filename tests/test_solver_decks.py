"""Files of Abaqus, Nastran, SU2, Triangle, TetGen, MFEM and FreeFEM: the domain and the tags that they describe."""

import gzip
import itertools
import re
import warnings
from contextlib import ExitStack
from pathlib import Path

import basix
import dolfinx
import meshio
import numpy as np
import pytest

import dolfrac
from dolfrac.mesh import cells
from dolfrac.mesh.tags import tag_members
from dolfrac.readers.formats import registry
from dolfrac.readers.formats.source import Source

from helpers import jittered_square

INPUTS = Path(__file__).parent / "inputs"
SQUARE = (INPUTS / "cpe4.inp").read_text()  # four quadrilaterals on nine nodes, which are numbered in rows
BULK = (INPUTS / "theta.bdf").read_text()  # the same
CUBE = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])


def saved(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def parsed(path, text=None):
    with ExitStack() as cleanup:
        source = Source(path if text is None else saved(path, text), cleanup)
        return registry.reader(source)(source)


def centres(raw, dim, tag):
    """The sorted midpoints of what carries a tag."""
    number = raw.names.get((dim, tag), tag)
    found = [
        raw.points[b.vertices[b.tags[number]]].mean(axis=1) for b in raw.blocks if b.dim == dim and number in b.tags
    ]
    return sorted(np.concatenate(found).round(9).tolist())


def measure(raw):
    """By Gauss's rule on each cell's own map, which is wrong if any node is out of order."""

    total, dim = 0, max(block.dim for block in raw.blocks)
    for block in (block for block in raw.blocks if block.dim == dim):
        x, weights = basix.make_quadrature(basix.CellType[block.kind], 6)
        slopes = [
            np.subtract(*(cells.shape_functions(block.kind, block.nodes.shape[1], x + s * step) for s in (1, -1)))
            / 2e-6
            for step in 1e-6 * np.eye(dim)
        ]
        jacobians = np.einsum("tpn,cng->cpgt", slopes, raw.points[block.nodes])
        total += (np.sqrt(np.abs(np.linalg.det(jacobians.swapaxes(2, 3) @ jacobians))) @ weights).sum()
    return total


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "options", "energy"),
    [
        ("two_parts.inp", {}, 1.033378),
        ("two_instances.inp", {}, 0.229640),
        ("moved_instance.inp", {"f": "x"}, 12.658886),
        ("comment_in_elements.inp", {}, 0.328281),
        ("elset_shifted.inp", {"region": "STEEL"}, 0.290474),
        ("cylindrical.bdf", {}, 0.349467),
        ("gmsh_export.bdf", {}, 0.671174),
        ("tri2d.node", {}, 0.141638),
        ("tri2d.ele", {}, 0.141638),
        *(
            (name, {}, 0.114820)
            for name in ("cpe4.inp", "lower.inp", "include.inp", "reference_point.inp", "theta.bdf")
        ),
    ],
)
def test_energies_of_the_equivalent_plain_meshes(name, options, energy):
    problem = dolfrac.Problem(dolfrac.read_mesh(INPUTS / name), 0.5, **options)
    assert dolfrac.solve(problem).report["energy"] == pytest.approx(energy, rel=2e-5)


@pytest.mark.parametrize(
    ("dim", "recombine", "order", "complete"),
    [(2, 0, 1, 1), (2, 0, 2, 1), (2, 1, 2, 0), (3, 0, 2, 1), (3, 1, 1, 1), (3, 1, 2, 0), (3, 1, 2, 1), (3, 2, 2, 0)],
)
def test_what_gmsh_exports_has_the_measure_that_gmsh_finds(dim, recombine, order, complete, tmp_path):
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addDisk(0.2, 0, 0, 1, 0.8)
        if dim == 3:
            gmsh.model.occ.extrude([(2, 1)], 0.1, 0, 0.7, [2], recombine=recombine > 0)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [1], name="body")
        gmsh.model.addPhysicalGroup(dim - 1, [1], name="wall")
        options = {"MeshSizeMin": 0.5, "MeshSizeMax": 0.5, "RecombineAll": recombine == 1, "ElementOrder": order}
        for option, value in (options | {"SecondOrderIncomplete": not complete}).items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(dim)
        expected = 0
        for kind in gmsh.model.mesh.getElementTypes(dim):
            x, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss8")
            expected += np.abs(gmsh.model.mesh.getJacobians(kind, x)[1].reshape(-1, len(weights)) @ weights).sum()
        walls = sum(map(len, gmsh.model.mesh.getElements(dim - 1, 1)[1]))
        names = ["m.inp"] + ["m.su2"] * (order == 1)
        if not (recombine and order == 2 and complete):
            names += ["0.bdf", "1.bdf", "2.bdf"]
        for name in names:
            gmsh.option.setNumber("Mesh.BdfFieldFormat", int(name[0]) if name.endswith("bdf") else 0)
            gmsh.write(str(tmp_path / name))
    finally:
        gmsh.finalize()
    for name in names:
        raw = parsed(tmp_path / name)
        assert measure(raw) == pytest.approx(expected, rel=1e-4), name
        assert len(centres(raw, dim - 1, 1 if name.endswith("bdf") else "wall")) == walls


@pytest.mark.parametrize(
    ("name", "options"),
    [("m.inp", {}), *(("m.nas", {"point_format": form}) for form in ("free", "fixed-small", "fixed-large"))],
)
def test_what_meshio_writes(name, options, tmp_path):
    points, triangles = jittered_square(4)
    points = np.column_stack([(16 * points).round() / 16 - 0.5, 0 * points[:, 0]])
    meshio.Mesh(points, [("triangle", triangles)]).write(tmp_path / name, **options)
    raw = parsed(tmp_path / name)
    assert raw.points[raw.blocks[0].nodes] == pytest.approx(points[triangles])


ASSEMBLY = f"""*HEADING
a plate, twice
*PART, NAME="Plate, thin"
{SQUARE}*ELSET, ELSET=Lower, GENERATE
1, 2
*NSET, NSET=Left
1, 4, 7,
*END PART
*Part, name=unused
{SQUARE}*End Part
*Part, name=empty
*End Part
*Assembly, name=Assembly
*Instance, name=P-1,
  part="Plate, thin"
*End Instance
*Instance, name=P-2, part="plate, THIN"
 5., 0., 0.
 5., 0., 0., 5., 0., 2., 90.
*End Instance
*Instance, name=Own, part=empty
 0., -3., 0.
{SQUARE}*End Instance
*Element, type=SPRINGA, elset=springs
1, P-1.3, P-2.7
*Elset, elset=_top, internal, instance=P-2, generate
3, 999999999, 1
*Elset, elset=Mixed
P-1.lower, Own.4, springs
*Elset, elset=mixed
_top
*Surface, type=ELEMENT, name=Top
_top, S3
P-1.4, S2
*Surface, name=Free
P-1.Lower,
*Surface, type=NODE, name=Hinge
P-2.Left, 1.
*End Assembly
*Step
*Node Output, nset=Left
U
*End Step
"""


def test_abaqus_instances_sets_and_surfaces(tmp_path):
    raw = parsed(tmp_path / "a.inp", ASSEMBLY)
    lower, turned = [[0.25, 0.25, 0], [0.75, 0.25, 0]], [[4.75, 0.25, 0], [4.75, 0.75, 0]]
    assert measure(raw) == pytest.approx(3)
    assert centres(raw, 2, "Lower") == lower + turned and centres(raw, 2, "P-2.Lower") == turned
    assert centres(raw, 2, "Mixed") == sorted([*lower, [0.75, -2.25, 0], [4.25, 0.25, 0], [4.25, 0.75, 0]])
    assert np.mean(centres(raw, 2, "Own"), axis=0) == pytest.approx([0.5, -2.5, 0])
    assert centres(raw, 1, "Top") == [[1, 0.75, 0], [4, 0.25, 0], [4, 0.75, 0]]
    assert centres(raw, 1, "Free") == [[0, 0.25, 0], [0.25, 0, 0], [0.75, 0, 0], [1, 0.25, 0]]
    assert centres(raw, 1, "Hinge") == centres(raw, 1, "P-2.Left") == [[4.25, 0, 0], [4.75, 0, 0]]
    mesh = dolfrac.read_mesh(tmp_path / "a.inp")
    assert len(tag_members(mesh, "LOWER", 2)) == 4 and len(tag_members(mesh, "left", 1)) == 4


def test_abaqus_numbers_declared_sets_first(tmp_path):
    raw = parsed(tmp_path / "a.inp", SQUARE.replace("CPE4", "CPE4, ELSET=all") + "*NSET,NSET=n\n1\n*ELSET,ELSET=one\n1")
    assert raw.names == {(2, "one"): 1, (2, "all"): 2}


@pytest.mark.parametrize(
    ("name", "corners", "planes"),
    [
        ("C3D8R", range(8), ["z", "z-1", "y", "x-1", "y-1", "x"]),
        ("C3D4", (0, 1, 3, 4), ["z", "y", "x+y+z-1", "x"]),
        ("DC3D6", (0, 1, 3, 4, 5, 7), ["z", "z-1", "y", "x+y-1", "x"]),
    ],
)
def test_abaqus_faces_of_solids(name, corners, planes, tmp_path):
    text = "*NODE\n" + "".join(f"{k + 1}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(CUBE))
    text += f"*ELEMENT, TYPE={name}\n1, " + ", ".join(str(k + 1) for k in corners) + "\n"
    raw = parsed(tmp_path / "a.inp", text + "".join(f"*SURFACE,NAME=f{k}\n1,S{k + 1}\n" for k in range(len(planes))))
    for k, plane in enumerate(planes):
        (centre,) = centres(raw, 2, f"f{k}")
        assert eval(plane, dict(zip("xyz", centre, strict=True))) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(("name", "side"), [("CPS4", "S2"), ("S4R", "E2"), ("S4", "S4")])
def test_edges_as_abaqus_and_calculix_name_them(name, side, tmp_path):
    raw = parsed(tmp_path / "a.inp", SQUARE.replace("CPE4", name) + f"*SURFACE, NAME=right\n2, {side}")
    assert centres(raw, 1, "right") == [[1, 0.25, 0]]


def test_abaqus_beams_of_order_two_with_a_tagged_end(tmp_path):
    text = "*NODE\n1\n5, 2\n*NGEN\n1, 5\n*ELEMENT, TYPE=B22\n1, 1, 2, 3\n2, 3, 4, 5\n*NSET, NSET=tip\n5"
    raw = parsed(tmp_path / "a.inp", text)
    assert measure(raw) == pytest.approx(2) and centres(raw, 0, "tip") == [[2, 0, 0]]
    assert len(tag_members(dolfrac.read_mesh(tmp_path / "a.inp"), "tip", 0)) == 1


def test_abaqus_coordinate_systems(tmp_path):
    text = """*SYSTEM\n1, 2, 3\n*NODE\n1, 1.D0,, 1
*SYSTEM\n1, 0, 0, 1, 5, 7\n*NODE\n2, 1, 2, 3
*SYSTEM\n0, 0, 1, 0, 0, 2\n1, 0, 9\n*NODE, SYSTEM=C\n3, 2, 90, 1
*SYSTEM\n*NODE, SYSTEM=S\n4, 2, 90, 30\n*ELEMENT, TYPE=C3D4\n1, 1, 2,\n3, 4"""
    expected = [(2, 2, 4), (-1, 1, 3), (2, 1, 1), (0, np.sqrt(3), 1)]
    assert parsed(tmp_path / "a.inp", text).points == pytest.approx(np.array(expected))


def test_abaqus_generates_nodes_and_elements(tmp_path):
    text = """*NODE\n1\n5, 2\n21, 0, 3\n25, 2, 3\n*NGEN, NSET=a\n1, 5\n*NGEN, NSET=b\n21, 25, 1
*NFILL, BIAS=0.5\na, b, 2, 10\n*ELEMENT, TYPE=S4\n1, 1, 2, 12, 11\n*ELGEN, ELSET=all\n1, 4, , , 2, 10, 100
*ELSET, ELSET=last\n104"""
    raw = parsed(tmp_path / "a.inp", text)
    assert centres(raw, 2, "all") == [[x, y, 0] for x in (0.25, 0.75, 1.25, 1.75) for y in (0.5, 2)]
    assert centres(raw, 2, "last") == [[1.75, 2, 0]]


@pytest.mark.parametrize("name", ["CPS4R", "CPEG4HT", "DC2D4", "AC2D4", "S4R5", "M3D4", "DS4", "SFM3D4R", "CGAX4"])
def test_abaqus_element_names(name, tmp_path):
    assert measure(parsed(tmp_path / "a.inp", SQUARE.replace("CPE4", name))) == pytest.approx(1)


@pytest.mark.parametrize(("name", "text", "comment"), [("A.INP", SQUARE, "**"), ("a.dat", BULK, "$")])
@pytest.mark.parametrize(("encoding", "end"), [("cp1251", "\r\n"), ("shift_jis", "\r"), ("utf-16", " \n\n")])
def test_comments_code_pages_and_line_ends(name, text, comment, encoding, end, tmp_path):
    text = text.lower().replace("\n", f"\n{comment} сталь, 1 * 2\n").replace("\n", end)
    assert measure(parsed(tmp_path / f"{name}.gz", gzip.compress(text.encode(encoding)))) == pytest.approx(1)


def test_includes_nest_and_continue_data(tmp_path):
    lines = SQUARE.splitlines(keepends=True)
    saved(tmp_path / "Mesh" / "Nodes.txt", "".join(lines[1:10]))
    saved(tmp_path / "Mesh" / "last.inc", lines[-1])
    saved(tmp_path / "Mesh" / "cells.inc", "".join(lines[10:-1]) + "*include, input=last.inc")
    text = '*NODE, INPUT=mesh\\nodes.TXT\n*INCLUDE,\n INPUT="Mesh/cells.inc"\n'
    assert measure(parsed(tmp_path / "a.inp", text)) == pytest.approx(1)
    lines = BULK.splitlines(keepends=True)
    saved(tmp_path / "Mesh" / "grids.blk", "".join(lines[3:12]))
    text = "BEGIN BULK\ninclude 'Mesh/\n    grids.blk' $ nodes\n" + "".join(lines[12:])
    assert measure(parsed(tmp_path / "a.bdf", text)) == pytest.approx(1)


def card(form, name, *fields):
    """One card in one of Nastran's field formats."""
    if form == "long":
        return ",".join(map(str, (name, *fields))) + "\n"
    count, mark = (4, "*") if "large" in form else (8, "" if "bare" in form else "+")
    lines = []
    for k in range(0, len(fields), count):
        head = name + mark.strip("+") if k == 0 else mark and f"{mark}C{k}"
        row = [*map(str, fields[k : k + count]), *[""] * count][:count]
        tail = f"{mark}C{k + count}" if mark and k + count < len(fields) else ""
        if "free" in form or "tab" in form:
            lines.append(("," if "free" in form else "\t").join([head, *row, tail]).rstrip(","))
        else:
            lines.append(head.ljust(8) + "".join(field.rjust(64 // count) for field in row) + tail)
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("form", ["small", "small bare", "tab", "large", "free", "free bare", "free large", "long"])
def test_nastran_field_formats_and_numbers(form, tmp_path):
    rng = np.random.default_rng(1)
    spellings = {0: ["", "0.", "-.0", "0.0+0"], 1: ["1.5-3", ".15E-2", "+1.5D-3", ".0015", "15.-4", ".0015+0"]}
    text = card(form, "CHEXA", 1, 7, *range(10, 90, 10)) + card(form, "PSOLID", 7, 1)
    text += card(form, "CORD2R", 3, "", "1.", "0.", "0.", "1.", "0.", "1.", "2.", "0.", "0.")
    for k, corner in enumerate(CUBE):
        text += card(form, "GRID", 10 * k + 10, 3, *(rng.choice(spellings[x]) for x in corner))
    raw = parsed(tmp_path / "a.fem", text)
    assert raw.points == pytest.approx(0.0015 * CUBE + [1, 0, 0])
    assert measure(raw) == pytest.approx(0.0015**3, rel=1e-5) and list(raw.blocks[0].tags) == [7]


def test_nastran_chained_coordinate_systems(tmp_path):
    text = """GRDSET,,2
CORD2S,2,1,1.,90.,0.,1.,90.,1.\n,2.,90.,0.
CORD2C,1,,10.,0.,0.,10.,0.,1.\n,11.,0.,0.
CORD1R,3,1,2,3,4,1,3,2
GRID,1,,0.,0.,0.\nGRID,2,,2.,90.,90.\nGRID,3,0,10.,1.,5.\nGRID,4,3,1.,2.,3.\nGRID,5,4,1.,2.,3.\nGRID,6,,2.,60.,0.
CTETRA,1,1,1,2,3,4"""
    expected = [(10, 1, 0), (8, 1, 0), (10, 1, 5), (7, 3, 1), (9, -1, 3), (10, 1 + np.sqrt(3), 1)]
    assert parsed(tmp_path / "a.bdf", text).points == pytest.approx(np.array(expected))


def test_nastran_edge_nodes_may_be_left_out(tmp_path):
    text = "GRID,1\nGRID,2,,1.\nGRID,3,,0.,1.\nGRID,4,,.5,-.3\nGRID,5,,1.,1.\nCTRIA6,1,1,1,2,3,4\nCTRIA3,2,1,2,5,3"
    assert measure(parsed(tmp_path / "a.bdf", text)) == pytest.approx(1 + 2 / 3 * 0.3)
    assert dolfrac.read_mesh(tmp_path / "a.bdf").geometry.x[:, 1].min() == pytest.approx(-0.3)


def test_su2_markers(tmp_path):
    text = (INPUTS / "named_marker.su2").read_text().replace("NMARK= 1", "% sides\nNMARK= 3")
    text += "MARKER_TAG= 7\nMARKER_ELEMS= 1\n3 4 9\nMARKER_TAG= far field\nMARKER_ELEMS= 1\n3 23 24\nFFD_NBOX= 0"
    raw = parsed(tmp_path / "a.su2", text)
    assert raw.names == {(1, "wall"): 1, (1, "far field"): 8} and centres(raw, 1, 7) == [[1, 0.125]]
    mesh = dolfrac.read_mesh(tmp_path / "a.su2")
    bottom = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] == 0)
    tags = dolfinx.mesh.meshtags(mesh, 1, np.sort(bottom), 1)
    by_name, by_place = (dolfrac.solve(dolfrac.Problem(mesh, 0.5, neumann=wall)) for wall in ("wall", (tags, 1)))
    assert by_name.report["energy"] == pytest.approx(by_place.report["energy"])


@pytest.mark.parametrize(("dim", "base"), [(2, 0), (2, 1), (3, 0), (3, 1)])
def test_triangle_and_tetgen_of_order_two_with_markers(dim, base, tmp_path):
    corners = np.vstack([np.zeros(dim), np.eye(dim)])
    points = [*corners, *((a + b) / 2 for a, b in reversed(list(itertools.combinations(corners, 2))))]
    lines = [f"{k + base} {' '.join(map(str, x))} 2.5 1 # a node\n" for k, x in enumerate(points)]
    saved(tmp_path / "a.1.node", f"# made by hand\n{len(points)} {dim} 1 1\n" + "".join(lines))
    labels = [str(k + base) for k in range(len(points))]
    saved(
        tmp_path / ("a.1.poly" if dim == 2 else "a.1.face"),
        "0 2 0 1\n" * (dim == 2) + f"1 1\n1 {' '.join(labels[:dim])} 5",
    )
    raw = parsed(tmp_path / "a.1.ele", f"1 {len(points)} 1\n{base} {' '.join(labels)} 4.0\n# the end")
    assert raw.points[raw.blocks[0].nodes[0]] == pytest.approx(cells.nodes(raw.blocks[0].kind, 2))
    assert centres(raw, dim - 1, 5) == [corners[:dim].mean(axis=0).round(9).tolist()]
    assert list(raw.blocks[0].tags) == [4] and (raw.data["tetgen:attr1"] == 2.5).all()


MFEM = "MFEM mesh v1.0\n# a\ndimension\n2\nelements\n1\n4 3 0 1 2 3\nboundary\n1\n5 1 1 2\n"
MFEM += "vertices\n4\n2\n0 0\n2 0\n2 1\n0 1\n"
FREEFEM = "4 2 3\n0 0 1\n2 0 1\n2 1 1\n0 1 1\n1 2 3 4\n1 3 4 4\n1 2 6\n3 4 6\n2 3 5\n"


@pytest.mark.parametrize(("name", "text"), [("a.mesh", MFEM), ("a.msh", FREEFEM)])
def test_mfem_and_freefem_are_known_by_their_content(name, text, tmp_path):
    raw = parsed(tmp_path / name, text)
    assert measure(raw) == pytest.approx(2) and centres(raw, 1, 5) == [[2, 0.5]]
    assert np.mean(centres(raw, 2, 4), axis=0) == pytest.approx([1, 0.5])


def with_cards(cards):
    return BULK.replace("ENDDATA", f"{cards}\nENDDATA")


@pytest.mark.parametrize(
    ("name", "text", "construct"),
    [
        *(("a.inp", f"{SQUARE}*{word}\n1, 2", f"*{word}") for word in ("NCOPY", "NMAP", "IMPERFECTION")),
        ("a.inp", f"{SQUARE}*ELCOPY, REFLECT", "*ELCOPY with REFLECT"),
        ("a.inp", SQUARE + "*NGEN, LINE=C\n1, 3, 1, 5", "LINE=C"),
        ("a.inp", SQUARE.replace("CPE4", "CINPE4"), "TYPE=CINPE4"),
        ("a.inp", SQUARE.replace("9, 1, 1", "9, <w>, 1"), "*PARAMETER"),
        ("a.inp", SQUARE + "*INCLUDE, INPUT=more.inp", "'more.inp', which is missing"),
        ("a.inp", SQUARE + "*INCLUDE, INPUT=a.inp", "includes itself"),
        ("a.bdf", with_cards("=,*1,=,*1,*1,*1,*1\n=2"), "replication"),
        ("a.bdf", with_cards("GRID,10,,*(.5),=="), "replication"),
        ("a.bdf", with_cards("BEGIN SUPER=2"), "superelement"),
        ("a.bdf", with_cards("CIHEX1,9,1"), "CIHEX1"),
        ("a.bdf", with_cards("GRID,10,4"), "coordinate system 4"),
        ("a.bdf", with_cards("CQUAD4 5 1 1 2 5 4"), "set off by blanks"),
        ("a.bdf", with_cards("CQUAD8,5,1,1,3,9,7,2,6,+A\nPSHELL,1\n+A,8,4"), "continuation"),
        ("a.bdf", with_cards("CQUAD8,5,1,1,3,9,7,2,6,,8,4"), "after its continuation field"),
        ("a.su2", "NZONE= 2\nIZONE= 1\nNDIME= 2", "NZONE"),
        ("a.node", "1 2 0 0\n1 0 0", ".ele file is missing"),
        ("a.mesh", "MFEM NURBS mesh v1.0\n", "MFEM NURBS mesh"),
        ("a.mesh", MFEM + "nodes\nFiniteElementSpace", "MFEM mesh with curved"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_what_is_not_read_is_named_and_not_called_damaged(name, text, construct, tmp_path):
    with pytest.raises(dolfrac.InputError, match=re.escape(construct)) as error:
        dolfrac.read_mesh(saved(tmp_path / name, text))
    assert "damaged" not in str(error.value).replace(str(tmp_path), "")


@pytest.mark.parametrize(
    ("name", "text", "fault"),
    [
        ("a.inp", SQUARE[:-4], "does not have 4 nodes"),
        ("a.inp", SQUARE.replace("9, 1, 1\n", ""), "element 4 has the node 9"),
        ("a.inp", SQUARE.replace("9, 1, 1", "9, 1, l"), "'l' stands where a number"),
        ("a.inp", "*PART, NAME=A\n" + SQUARE, "no *END PART"),
        ("a.bdf", BULK[:-70], "no ENDDATA"),
        ("a.bdf", with_cards("GRID,9,,2."), "GRID 9 is defined twice"),
        ("a.bdf", with_cards("CTRIA3,9,1,1,2"), "CTRIA3 9 has too few"),
        ("a.bdf", with_cards("GRID,10,1\nCORD1R,1,1,2,10"), "in terms of itself"),
        ("a.su2", (INPUTS / "named_marker.su2").read_text()[:-6], "MARKER_ELEMS announces 4"),
        ("a.msh", FREEFEM[:-6], "FreeFEM"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_damage_is_named(name, text, fault, tmp_path):
    with pytest.raises(dolfrac.InputError, match=re.escape(fault)):
        dolfrac.read_mesh(saved(tmp_path / name, text))


@pytest.mark.parametrize(
    ("name", "text", "warning"),
    [
        ("a.inp", SQUARE + "*Tie, name=t\na, b", "*TIE is not applied"),
        ("a.inp", SQUARE.replace("CPE4", "CAX4R"), "body of revolution"),
        ("a.inp", SQUARE + "*NODE\n10, 2, 2\n*ELEMENT, TYPE=B21\n5, 9, 10, 1", "lower dimension"),
        ("a.bdf", with_cards("RBE2,9,1,123,2"), "RBE2 is not applied"),
        ("a.bdf", BULK + "CTRIA3,9,1,1,2,4", "after the first ENDDATA"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_what_is_left_out_gets_a_warning(name, text, warning, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        dolfrac.read_mesh(saved(tmp_path / name, text))
    assert [warning in str(entry.message) for entry in caught] == [True]
