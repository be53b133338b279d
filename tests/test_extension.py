from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.special
import ufl

import dolfrac
from dolfrac.extension.basis import Basis

from helpers import (
    SINE,
    SINE_EXACT,
    WORLD,
    box_matrices,
    distance,
    jittered_square,
    mesh_of,
    rate,
    simplex_matrices,
    spectral_solution,
)

coarse_y = pytest.mark.filterwarnings("ignore:The .* y mesh")


@pytest.mark.mpi
@pytest.mark.parametrize("s", [0.01, 0.3, 0.99])
@pytest.mark.parametrize("width", [1e-3, 1, 1e3])
def test_any_order_on_any_scale(s, width):
    points, cells = jittered_square(9)
    K, M, b, free = simplex_matrices(width * points, cells)
    exact = spectral_solution(K, M, b, s)
    solution = dolfrac.solve(dolfrac.Problem(mesh_of(width * points, cells), s))
    assert distance(solution(width * points[free]), exact) < 1e-6
    assert solution.report["energy"] == pytest.approx(b @ exact, rel=1e-6)
    assert solution.report["unknowns"] == len(free)


@pytest.mark.mpi
@pytest.mark.parametrize("solver", [dolfrac.Classical(), dolfrac.Schrodinger()])
@pytest.mark.parametrize("cells", [(2,), (12,), (5, 4), (3, 4, 5)])
def test_boxes(cells, solver):
    """With 2 cells, one of 3 ranks owns no cell."""
    box = dolfrac.Box([(-1, 1), (0, 3), (2, 2.5)][: len(cells)], cells)
    problem = dolfrac.Problem(box, 0.7)
    solution = dolfrac.solve(problem, solver=solver)
    exact = spectral_solution(*box_matrices(box), 0.7)
    assert distance(solution(dolfrac.discretize(problem).points()), exact) < 1e-6


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-10])
def test_tol_is_met(tol):
    points, cells = jittered_square(8)
    K, M, b, free = simplex_matrices(points, cells)
    solution = dolfrac.solve(dolfrac.Problem(mesh_of(points, cells), 0.4), tol=tol)
    assert distance(solution(points[free]), spectral_solution(K, M, b, 0.4)) < tol


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_users_own_meshes(kind):
    cell = dolfinx.mesh.CellType[kind]
    if kind in ("triangle", "quadrilateral"):
        mesh = dolfinx.mesh.create_unit_square(WORLD, 24, 24, cell)
    else:
        mesh = dolfinx.mesh.create_unit_cube(WORLD, 10, 10, 10, cell)
    solution = dolfrac.solve(dolfrac.Problem(mesh, 0.5, **SINE), exact=SINE_EXACT)
    assert solution.report["l2_error"] < (2e-3 if mesh.topology.dim == 2 else 1.3e-2)


@pytest.mark.parametrize(("dim", "s"), [(1, 0.2), (1, 0.8), (2, 0.2), (2, 0.8)])
def test_l2_rate_is_two(dim, s):
    sizes = [16, 32, 64]
    problems = [dolfrac.Problem(dolfrac.Box([(-1, 1)] * dim, n), s, **SINE) for n in sizes]
    errors = [dolfrac.solve(problem).l2_error(SINE_EXACT) for problem in problems]
    assert rate(sizes, errors) == pytest.approx(2, abs=0.05)


@coarse_y
@pytest.mark.parametrize(("dim", "s"), [(1, 0.2), (1, 0.8), (2, 0.2), (2, 0.8)])
def test_graded_meshes_have_rate_one_in_the_energy_norm(dim, s):
    """By Galerkin orthogonality, the square of that error is the energy that is missing."""
    sizes, errors = [16, 32, 64], []
    for n in sizes:
        problem = dolfrac.Problem(dolfrac.Box([(-1, 1)] * dim, n), s, **SINE)
        energy = dolfrac.solve(problem, dolfrac.Extension(y_mesh="graded", layers=n, height=4)).report["energy"]
        errors.append(np.sqrt((dim * np.pi**2) ** s - energy))
    assert rate(sizes, errors) == pytest.approx(1, abs=0.06)


@coarse_y
@pytest.mark.mpi
@pytest.mark.parametrize("base", ["interval", "quadrilateral", "triangle", "hexahedron"])
@pytest.mark.parametrize(("s", "gamma"), [(0.05, 15), (0.95, 1), (0.8, 4)])
def test_cylinder_equals_the_kronecker_formula(base, s, gamma):
    if base == "triangle":
        domain, (K, M, b, _) = mesh_of(*jittered_square(6)), simplex_matrices(*jittered_square(6))
    else:
        cells = {"interval": [2], "quadrilateral": [5, 3], "hexahedron": [3, 2, 4]}[base]
        domain = dolfrac.Box([(-1, 2)] * len(cells), cells)
        K, M, b = box_matrices(domain)
    method = dolfrac.Extension(assembly="cylinder", layers=7, gamma=gamma, height=10)
    A, rhs = dolfrac.discretize(dolfrac.Problem(domain, s), method).to_scipy()
    stiffness_y, mass_y = Basis(s, np.log(10 * np.linspace(0, 1, 8)[1:] ** gamma)).nodal_matrices()
    expected = np.kron(K, mass_y) + np.kron(M, stiffness_y)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((A.toarray() - expected) / scale).max() < 1e-12
    d_s = 2 ** (1 - 2 * s) * scipy.special.gamma(1 - s) / scipy.special.gamma(s)
    np.testing.assert_allclose(rhs, d_s * np.kron(b, np.eye(7)[0]), rtol=1e-13)


@coarse_y
@pytest.mark.mpi
@pytest.mark.parametrize("y_mesh", ["graded", "uniform"])
def test_modes_and_cylinder_are_one_discretisation(y_mesh):
    problem = dolfrac.Problem(mesh_of(*jittered_square(6)), 0.6, "1 + x")
    points = np.random.default_rng(1).uniform(0, 1, (30, 3)) ** [1, 1, 4]
    modes, cylinder = (
        dolfrac.solve(problem, dolfrac.Extension(y_mesh=y_mesh, layers=12, height=2, assembly=assembly))
        for assembly in ("modes", "cylinder")
    )
    assert distance(modes.extended(points), cylinder.extended(points)) < 1e-7
    np.testing.assert_allclose(modes.extended(points * [1, 1, 0]), modes(points[:, :2]), rtol=1e-9)


@pytest.mark.parametrize("s", [0.05, 0.5, 0.9])
def test_extension_is_the_bessel_function(s):
    solution = dolfrac.solve(dolfrac.Problem(dolfrac.Box([(-1, 1)], 512), s, **SINE), tol=1e-9)
    z = np.pi * (y := np.geomspace(1e-12, 30, 40))
    exact = 2 ** (1 - s) / scipy.special.gamma(s) * z**s * scipy.special.kv(s, z)
    np.testing.assert_allclose(solution.extended(np.column_stack([0.5 + 0 * y, y])), exact, atol=5e-5)


def test_a_poor_y_mesh_warns_with_its_error():
    box = dolfrac.Box([(-1, 1)], 32)
    with pytest.warns(dolfrac.DolfracWarning, match="uniform y mesh.*more layers"):
        poor = dolfrac.solve(dolfrac.Problem(box, 0.2), dolfrac.Extension(y_mesh="uniform", layers=32, height=10))
    error = 1 - poor.report["energy"] / dolfrac.solve(poor.problem).report["energy"]
    assert 0.2 < error < poor.report["extension"]["y_error"] < 1
    with pytest.warns(dolfrac.DolfracWarning, match="Use height="):
        dolfrac.solve(poor.problem, dolfrac.Extension(height=0.5))


def test_graded_layers_come_from_tol():
    box = dolfrac.Box([(-1, 1)], 16)
    solution = dolfrac.solve(dolfrac.Problem(box, 0.5), dolfrac.Extension(y_mesh="graded"))
    K, M, b = box_matrices(box)
    assert solution.report["energy"] == pytest.approx(b @ spectral_solution(K, M, b, 0.5), rel=1e-6)


@pytest.mark.mpi
def test_every_form_of_f():
    box = dolfrac.Box([(0, 1), (0, 2)], 6)
    x = ufl.SpatialCoordinate(box.mesh)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(box.mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: 2 + x[0] ** 2 * x[1])
    forms = ["2 + x^2*y", "2 + x1**2*x[1]", lambda x: 2 + x[0] ** 2 * x[1], 2 + x[0] ** 2 * x[1], function]
    energies = [dolfrac.solve(dolfrac.Problem(box, 0.5, f)).report["energy"] for f in forms]
    np.testing.assert_allclose(energies, energies[0], rtol=1e-10)
    constants = [3, "3", lambda x: 3, dolfinx.fem.Constant(box.mesh, dolfinx.default_scalar_type(3))]
    energies = [dolfrac.solve(dolfrac.Problem(box, 0.5, f)).report["energy"] for f in constants]
    np.testing.assert_allclose(energies, energies[0], rtol=1e-10)


@pytest.mark.mpi
def test_the_system_does_not_depend_on_the_ranks():
    shared, alone = (
        dolfrac.discretize(dolfrac.Problem(mesh_of(*jittered_square(7), comm=comm), 0.3)).to_scipy()
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert abs(shared[0] - alone[0]).max() < 1e-7
    assert distance(shared[1], alone[1]) < 1e-7


@pytest.mark.mpi
def test_petsc_options_steer_the_solve_and_cannot_spoil_it_in_silence(petsc_options):
    problem = dolfrac.Problem(mesh_of(*jittered_square(10)), 0.5)
    default = dolfrac.solve(problem).report
    petsc_options(a_pc_type="jacobi", b_pc_type="none", b_ksp_max_it=2, c_pc_type="none", c_ksp_rtol=0.1)
    steered = dolfrac.solve(problem, solver=dolfrac.Classical(options_prefix="a_")).report
    assert steered["classical"]["iterations"] > 2 * default["classical"]["iterations"]
    assert steered["energy"] == pytest.approx(default["energy"], rel=1e-6)
    for prefix, message in (("b_", "DIVERGED"), ("c_", "residual")):
        with pytest.raises(dolfrac.ConvergenceError, match=message):
            dolfrac.solve(problem, solver=dolfrac.Classical(options_prefix=prefix))


@pytest.mark.mpi
def test_the_petsc_system_is_the_scipy_one():
    system = dolfrac.discretize(dolfrac.Problem(mesh_of(*jittered_square(5)), 0.5, "x"))
    (A, b), (matrix, vector) = system.to_scipy(), system.to_petsc()
    assert (matrix * vector).dot(vector).real == pytest.approx(b @ (A @ b), rel=1e-12)


def test_a_mesh_from_uniform_refine_keeps_its_dimension():
    mesh = dolfinx.mesh.create_unit_square(WORLD, 12, 12)
    mesh.topology.create_entities(1)
    solution = dolfrac.solve(dolfrac.Problem(dolfinx.mesh.uniform_refine(mesh), 0.5, **SINE))
    assert solution([[0.5, 0.5]])[0] == pytest.approx(1, abs=5e-3)
