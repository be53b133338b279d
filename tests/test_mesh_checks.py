"""Meshes that are wrong as a whole are refused or warned of, and sound ones are left in peace."""

import re

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import scipy.stats

import dolfrac
from dolfrac.mesh import cells as reference
from dolfrac.mesh import quality
from dolfrac.mesh.cells import Block
from dolfrac.mesh.distribute import create_mesh

from helpers import WORLD, disc, jittered_square, mesh_of, on_root

KINDS = list(reference.DEGREE)
ON_RANKS = [pytest.param(kind, marks=[pytest.mark.mpi] * (kind in ("interval", "tetrahedron"))) for kind in KINDS]


def grid(kind, n=4, degree=1):
    """Points and cells of the unit cube, with each cell's nodes in a random one of their valid orders."""
    dim, cell = reference.DIMENSION[kind], dolfinx.mesh.CellType[kind]
    make = (dolfinx.mesh.create_unit_interval, dolfinx.mesh.create_unit_square, dolfinx.mesh.create_unit_cube)[dim - 1]
    mesh = make(MPI.COMM_SELF, *[n] * dim, *[cell] * (dim > 1))
    corners, random = mesh.geometry.x[mesh.geometry.dofmaps[0], :dim], np.random.default_rng(0)
    for row in corners:
        if kind in reference.SIMPLICES:
            row[:] = random.permutation(row)
        else:
            turned = np.flip(row.reshape(*[2] * dim, dim), np.flatnonzero(random.integers(2, size=dim)))
            row[:] = turned.transpose(*random.permutation(dim), dim).reshape(-1, dim).copy()
    nodes = reference.shape_functions(kind, corners.shape[1], reference.nodes(kind, degree)) @ corners
    points, cells = np.unique(np.rint(nodes * n * degree).reshape(-1, dim) + 0.0, axis=0, return_inverse=True)
    shuffle = random.permutation(len(points))
    return points[np.argsort(shuffle)] / (n * degree), shuffle[cells].reshape(len(corners), -1)


def joined(first, second):
    return np.vstack([first[0], second[0]]), np.vstack([first[1], second[1] + len(first[0])])


def poses(points):
    """The points as they are; turned, shrunk and far off; and grown and turned in space."""
    dim = points.shape[1]
    turn = scipy.stats.ortho_group.rvs(dim, random_state=1) if dim > 1 else -np.eye(1)
    return points, 1e-7 * (points @ turn + 1e6), 1e8 * points @ scipy.stats.ortho_group.rvs(3, random_state=2)[:dim]


def verdict(kind, points, cells):
    """What is said of a mesh, which must not depend on whether it is read or passed in, nor on the rank."""
    block, mine = Block(kind, cells), slice(None if WORLD.rank == 0 else 0)
    mesh = create_mesh(WORLD, kind, block.degree, cells[mine], np.ascontiguousarray(points[mine]))
    said = []
    for check in (lambda: quality.check_connections(points, block), lambda: quality.check_mesh(mesh)):
        try:
            said.append("".join(check()))
        except dolfrac.InputError as error:
            said.append(f"Refused: {error}")
    assert set(WORLD.allgather(said[1])) == {said[0]}
    return said[0]


def place(message):
    return np.array(re.search(r"(?:near|at) \((.*?)\)", message)[1].split(","), dtype=float)


@pytest.mark.parametrize("kind", ON_RANKS)
def test_folds_are_refused_with_their_place(kind):
    points, cells = grid(kind)
    assert [verdict(kind, x, cells) for x in poses(points)] == [""] * 3
    points[points[:, 0] == 0.5, 0] = 0.85  # past the next layer of nodes, so that every cell stays sound
    assert place(verdict(kind, points, cells))[0] == 0.75
    assert all(verdict(kind, x, cells).startswith("Refused: The mesh folds") for x in poses(points))


@pytest.mark.parametrize("kind", ON_RANKS)
def test_parts_that_touch_overlap_or_hold_each_other(kind):
    whole, (points, cells) = grid(kind), grid(kind, 3)
    right = np.eye(points.shape[1])[0]
    touching = 0.5 * points + 0.23 + 0.77 * right
    for part in (touching, points + 0.71, 0.01 * points + 0.4, points + right):
        both, all_cells = joined(whole, (part, cells))
        assert all(verdict(kind, x, all_cells).startswith("The mesh is not ") for x in poses(both))
    assert place(verdict(kind, *joined(whole, (touching, cells))))[0] == 1
    both, all_cells = joined(whole, (touching + 1e-5 * right, cells))
    assert [verdict(kind, x, all_cells) for x in poses(both)] == [""] * 3


@pytest.mark.parametrize("kind", KINDS)
def test_graded_stretched_and_pointed_meshes_are_sound(kind):
    points, cells = grid(kind)
    stretched = points * [1e-6, 1, 1e-3][: points.shape[1]]
    wedge = points * np.where(np.arange(points.shape[1]) == 1, 1e-4 * (points[:, :1] + 1e-3), 1)
    for x in (points**8, stretched, wedge, poses(stretched)[2], poses(wedge)[2]):
        assert verdict(kind, x, cells) == ""


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS[1:])
def test_curved_seams_and_curved_gaps(kind, degree):
    def shell(n, radius, start):
        points, cells = grid(kind, n, degree)
        z = (radius + points[:, 0]) * np.exp(1j * (start + points[:, 1]))
        return np.column_stack([z.real, z.imag, points[:, 2:]]), cells

    seam = verdict(kind, *joined(shell(2, 1, 0), shell(3, 2, 0.1)))
    assert "touch or overlap" in seam and np.hypot(*place(seam)[:2]) == pytest.approx(2, abs=0.07)
    gap = 0.04 if degree == 1 else 0.002  # the straight cells' chords reach 0.03 in
    assert verdict(kind, *joined(shell(2, 1, 0), shell(3, 2 + gap, 0.1))) == ""


def test_creases_and_close_sheets_are_sound():
    points, cells = grid("triangle")
    x, y = points.T
    assert verdict("triangle", np.column_stack([abs(x - 0.5), y, 0.005 * x]), cells) == ""
    sheets = [(np.column_stack([x, y, 0 * x + z]), cells) for z in (0, 1e-4)]
    assert verdict("triangle", *joined(*sheets)) == ""


def test_hanging_nodes_and_unmatched_diagonals():
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 0], [2, 1], [1, 0.5], [2, 0.5]])
    message = verdict("quadrilateral", points, np.array([[0, 1, 2, 3], [1, 4, 6, 7], [6, 7, 3, 5]]))
    assert "hanging nodes" in message and place(message).tolist() == [1, 0.5]
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 1], [0.5, 0.5, -1]])
    cells = np.array([[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 3, 5], [1, 2, 3, 5]])
    assert place(verdict("tetrahedron", points, cells))[2] == 0


@pytest.mark.mpi
def test_a_mesh_is_checked_again_only_when_it_has_moved(monkeypatch):
    mesh, examined = mesh_of(*disc(5)), []
    monkeypatch.setattr(quality, "_examine", lambda mesh, real=quality._examine: examined.append(1) or real(mesh))
    for s in (0.3, 0.6):
        dolfrac.solve(dolfrac.Problem(mesh, s))
    assert len(examined) == 1
    mesh.geometry.x[np.linalg.norm(mesh.geometry.x, axis=1) < 1e-9, 0] = 0.33
    for operator in ("spectral", "integral"):
        with pytest.raises(dolfrac.InputError, match="folds over itself near"):
            dolfrac.solve(dolfrac.Problem(mesh, 0.5, operator=operator))


@pytest.mark.mpi
@pytest.mark.parametrize("read", [False, True])
def test_a_seam_is_told_of_once_and_is_in_the_report(read, folder):
    square = jittered_square(4)
    points, cells = joined(square, (square[0] + [1, 0.1], square[1]))
    on_root(lambda: meshio.Mesh(np.c_[points, 0 * points[:, 0]], [("triangle", cells)]).write(folder / "m.vtu"))
    with pytest.warns(dolfrac.DolfracWarning, match="touch or overlap") as caught:
        mesh = dolfrac.read_mesh(folder / "m.vtu", refine=1) if read else mesh_of(points, cells)
        report = dolfrac.solve(dolfrac.Problem(mesh, 0.5)).report
    assert [str(warning.message) for warning in caught] == report["warnings"] and len(caught) == 1
    if read:
        mesh.geometry.x[:] *= 10
        assert place(dolfrac.solve(dolfrac.Problem(mesh, 0.5)).report["warnings"][0])[0] == 10


@pytest.mark.parametrize(
    "call",
    [
        lambda mesh: dolfrac.discretize(dolfrac.Problem(mesh, 0.5)),
        lambda mesh: dolfrac.SpectralOperator(mesh, 0.5).solve(1),
        lambda mesh: dolfrac.study(dolfrac.Problem(mesh, 0.5), levels=3),
    ],
    ids=["discretize", "SpectralOperator", "study"],
)
def test_other_calls_tell_of_a_seam_once(call):
    square = jittered_square(3)
    with pytest.warns(dolfrac.DolfracWarning, match="touch or overlap") as caught:
        call(mesh_of(*joined(square, (square[0] + [1, 0.1], square[1]))))
    assert len(caught) == 1
