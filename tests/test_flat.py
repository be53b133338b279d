"""Flat meshes outside the plane z = 0, and the integral operator's exterior around awkward domains."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import dolfrac
from dolfrac.mesh.flat import flat_frame
from dolfrac.spaces.mesh_space import MeshSpace

from helpers import jittered_square, mesh_of

METHODS = [dolfrac.Nonlocal(), dolfrac.Extension()]
TILT = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()
KINDS = {2: "interval", 3: "triangle", 4: "quadrilateral"}


def solved(points, cells, method=None, f=1.0, operator="integral", s=0.5, tol=1e-6):
    mesh = mesh_of(points, cells, KINDS[cells.shape[1]])
    return dolfrac.solve(dolfrac.Problem(mesh, s, f, operator), method, tol=tol)


def even(n, length=1.0):
    return np.linspace(0, length, n + 1)


def line(x):
    return x[:, None], np.arange(len(x) - 1)[:, None] + [0, 1]


def grid(x, y):
    first, m = np.arange(len(x) * len(y)).reshape(len(x), -1)[:-1, :-1].reshape(-1, 1), len(y)
    points = np.array(np.meshgrid(x, y, indexing="ij")).reshape(2, -1).T
    return points, np.vstack([first + [0, m, m + 1], first + [0, m + 1, 1]])


def beside(shape, scale, shift):
    points, cells = shape
    return np.vstack([points, scale * points + shift]), np.vstack([cells, cells + len(points)])


def tilted(points):
    return points @ TILT[: points.shape[1]] + [3, -2, 5]


def six_digits(points):
    return np.char.mod("%.6g", points).astype(float)


PLACES = {
    "lifted": lambda p: np.pad(p, ((0, 0), (0, 3 - p.shape[1])), constant_values=5),
    "upright": lambda p: np.insert(p, p.shape[1] - 1, 0, axis=1),
    "tilted": tilted,
    "float32": lambda p: tilted(p).astype(np.float32).astype(float),
    "six digits": lambda p: six_digits(tilted(p)),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("shape", [jittered_square(5), line(even(9) ** 2)], ids=["triangles", "intervals"])
def test_a_flat_mesh_is_the_same_in_any_plane(shape, place):
    points, cells = shape
    move, probes = PLACES[place], np.array([[0.3, 0.6], [1, 0.5], [1.005, 0.5], [40, -7]])[:, : points.shape[1]]
    for method, gap in zip(METHODS, (1e-4, 2e-2), strict=True):  # the exterior's mesh does not turn along
        plain, moved = solved(points, cells, method), solved(move(points), cells, method)
        assert moved.report["energy"] == pytest.approx(plain.report["energy"], rel=gap)
        assert not moved.report["warnings"]
        assert moved(move(probes)) == pytest.approx(plain(probes), rel=gap, abs=1e-4)
    above = [[*move(probes)[0], 0.2]], [[*probes[0], 0.2]]
    assert moved.extended(above[0]) == pytest.approx(plain.extended(above[1]), rel=5e-2)


def test_a_square_in_the_xz_plane_keeps_its_coordinates():
    points, cells = grid(even(4), even(4))
    upright = PLACES["upright"](points)
    assert solved(upright, cells).report["energy"] == pytest.approx(0.176342, abs=1e-6)
    plain, moved = solved(points, cells, f="x + 3*y^2"), solved(upright, cells, f="x + 3*z^2 + y")
    assert moved(upright) == pytest.approx(plain(points), rel=1e-5, abs=1e-12)
    with pytest.raises(dolfrac.InputError, match="0.5 off the plane"):
        moved([[0.5, 0.5, 0.5]])


def test_quadrilaterals_in_any_plane_are_split_inside():
    points = grid(even(2), even(2))[0]
    cells = np.array([[0], [1], [3], [4]]) + [0, 3, 1, 4]
    points[4] = 0.26, 0.23
    plain = solved(points, cells).report["energy"]
    for place in ("upright", "tilted"):
        assert solved(PLACES[place](points), cells).report["energy"] == pytest.approx(plain, rel=1e-5)


@pytest.mark.mpi
def test_the_spectral_operator_treats_a_tilted_mesh_as_flat():
    points, cells = jittered_square(6)
    plain, moved = (MeshSpace(mesh_of(x, cells)).spectrum() for x in (points, tilted(points)))
    assert moved == pytest.approx(plain, rel=1e-9)
    with pytest.raises(dolfrac.InputError, match="outside the domain"):
        solved(tilted(points), cells, operator="spectral")(tilted(np.array([[1.005, 0.5]])))


@pytest.mark.mpi
def test_compare_runs_both_operators_on_a_tilted_mesh(folder):
    points, cells = jittered_square(5)
    plain, moved = (
        dolfrac.compare(dolfrac.Problem(mesh_of(x, cells), 0.5), solvers=[dolfrac.Classical()])
        for x in (points, tilted(points))
    )
    assert not moved.report["skipped"] and len(moved.report["rows"]) == 3
    assert moved.report["rows"][1]["l2_distance"] == pytest.approx(plain.report["rows"][1]["l2_distance"], rel=1e-4)
    moved.plot(folder / "c.png")
    assert (folder / "c.png").stat().st_size > 20_000


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e6, 0), (1, 1e7)])
def test_curved_meshes_are_not_flat(scale, shift):
    points, cells = jittered_square(6)
    x, y = points.T
    bent = np.column_stack([x, y, (0.1 if shift else 1e-3) * x**2])
    gutter = np.column_stack([x, 1e-6 * np.cos(3 * y), 1e-6 * np.sin(3 * y)])
    arc = mesh_of(scale * np.column_stack([np.cos(even(8)), np.sin(even(8))]) + shift, line(even(8))[1], "interval")
    for mesh in (mesh_of(scale * bent + shift, cells), mesh_of(scale * gutter, cells), arc):
        with pytest.raises(dolfrac.InputError, match="flat domains"):
            dolfrac.Problem(mesh, 0.5, operator="integral")
    assert flat_frame(mesh_of(scale * tilted(points) + shift, cells))


def shortfall(points, cells, s=0.5):
    """By how much the energy by extension is below the nonlocal one, and the former's report."""
    direct, extended = (solved(points, cells, method, s=s, tol=1e-4).report for method in METHODS)
    return 1 - extended["energy"] / direct["energy"], extended


@pytest.mark.mpi
def test_the_extension_converges_on_a_thin_strip():
    coarse, fine = (shortfall(*grid(even(n), even(n, 1e-3)))[0] for n in (6, 12))
    assert 0 < fine < min(0.7 * coarse, 0.03)


def thin_ring():
    points, cells = grid(even(24, 2 * np.pi), 1 + even(8, 1e-3))
    angle, radius = points[:-9].T
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), cells % len(angle)


STRIP, SQUARE = grid(even(8), even(8, 1e-3)), grid(even(8), even(8))
AWKWARD = {
    "small turned strip": (1e-5 * STRIP[0] @ [[0.8, 0.6], [-0.6, 0.8]] + 0.03, STRIP[1]),
    "tilted strip": (tilted(STRIP[0]), STRIP[1]),
    "thin ring": thin_ring(),
    "two strips": beside(STRIP, 1, [0.03, 2e-3]),
    "boundary layer": grid(even(10), np.r_[0, np.geomspace(1e-3, 0.05, 5), even(8)[1:]]),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_the_exterior_follows_thin_cells(name):
    assert 0 < shortfall(*AWKWARD[name], s=0.7)[0] < 0.05


@pytest.mark.parametrize("shape", [SQUARE, line(even(8))], ids=["squares", "intervals"])
def test_distance_between_pieces_costs_few_nodes(shape):
    alone = shortfall(*shape)[1]["extension"]["enlarged_unknowns"]
    gap, report = shortfall(*beside(shape, 1, 1000))
    assert 0 < gap < 0.04 and report["extension"]["enlarged_unknowns"] < 5 * alone


@pytest.mark.parametrize("shape", [SQUARE, line(even(8))], ids=["squares", "intervals"])
def test_a_small_piece_is_right_or_warned_of(shape):
    points, cells = beside(shape, 1e-4, np.array([1.5, 0.4])[: shape[0].shape[1]])
    middle = points[len(points) // 2 :].mean(axis=0, keepdims=True)
    direct, extended = (solved(points, cells, method, tol=1e-4) for method in METHODS)
    assert extended(middle) == pytest.approx(direct(middle), rel=0.04) and not extended.report["warnings"]
    with pytest.warns(dolfrac.DolfracWarning, match=r"gap in the domain near \(1"):
        solved(*beside(shape, 1e-3, np.array([1.001, 0.4])[: shape[0].shape[1]]), dolfrac.Extension(), tol=1e-4)


def test_a_thin_box_agrees_with_the_nonlocal_method():
    problem = dolfrac.Problem(dolfrac.Box([(0, 1), (0, 1e-3)], 16), 0.5, operator="integral")
    direct, extended = (dolfrac.solve(problem, method, tol=1e-4).report["energy"] for method in METHODS)
    assert extended == pytest.approx(direct, rel=0.02)
