import os

import h5py
import meshio
import numpy as np
import pytest
from PIL import Image

import dolfrac
from dolfrac.output import files

from helpers import MESHES, distance, jittered_square, mesh_of, on_root, run

pytestmark = pytest.mark.filterwarnings("ignore:The .* y mesh")


def solved(dim, degree=1, **method):
    domain = mesh_of(*jittered_square(6)) if dim == 2 else dolfrac.Box([(0, 1)] * dim, 5)
    return dolfrac.solve(dolfrac.Problem(domain, 0.4, "1 + x", degree=degree), dolfrac.Extension(**method))


def read_back(path, name):
    """Points and a list of (time, values), by readers that know nothing of dolfrac."""
    if path.suffix == ".vtu":
        mesh = meshio.read(path)
        return mesh.points, [(0.0, mesh.point_data[name])]
    with h5py.File(path.with_suffix(".h5")) as file:
        frames = [(float(key.replace("_", ".")), data[()].ravel()) for key, data in file["Function"][name].items()]
        return file["Mesh/mesh/geometry"][()], sorted(frames, key=lambda frame: frame[0])


@pytest.mark.mpi
@pytest.mark.parametrize("ending", files.ENDINGS)
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_u_reads_back(degree, dim, ending, folder):
    solution = solved(dim, degree)
    solution.save(folder / f"u{ending}")
    points, [(_, values)] = on_root(lambda: read_back(folder / f"u{ending}", "u"))
    assert len(points) == ((6 if dim == 2 else 5) * (min(degree, 2) if ending == ".xdmf" else degree) + 1) ** dim
    assert distance(values, solution(points[:, :dim])) < 1e-10


@pytest.mark.mpi
@pytest.mark.parametrize("ending", files.ENDINGS)
@pytest.mark.parametrize("method", [{}, {"assembly": "cylinder", "layers": 5}])
@pytest.mark.parametrize("dim", [1, 2])
def test_the_cylinder_reads_back(dim, method, ending, folder):
    solution = solved(dim, **method)
    solution.save(folder / f"U{ending}", extended=True)
    points, [(_, values)] = on_root(lambda: read_back(folder / f"U{ending}", "U"))
    assert distance(values, solution.extended(points[:, : dim + 1])) < 1e-9


@pytest.mark.mpi
def test_the_cylinder_over_a_volume_is_a_series_in_y(folder):
    solution = solved(3, layers=4, gamma=2, height=1)
    solution.save(folder / "U.xdmf", extended=True)
    points, frames = on_root(lambda: read_back(folder / "U.xdmf", "U"))
    np.testing.assert_allclose([y for y, _ in frames], np.linspace(0, 1, 5) ** 2)
    y, values = frames[2]
    assert distance(values, solution.extended(np.column_stack([points, np.full(len(points), y)]))) < 1e-9


@pytest.mark.parametrize(("dim", "extended"), [(1, False), (2, False), (3, False), (1, True), (2, True)])
def test_pictures_show_something(dim, extended, folder):
    solved(dim).plot(folder / "u.png", extended=extended)
    pixels = np.asarray(Image.open(folder / "u.png").convert("RGB"), dtype=int)
    assert (np.ptp(pixels, axis=2) > 60).mean() > (0.002 if dim == 1 and not extended else 0.03)


def test_solving_and_saving_need_no_opengl(folder):
    for module in ("gmsh", "pyvista", "vtkmodules"):
        (folder / f"{module}.py").write_text("raise OSError('libGL.so.1: cannot open shared object file')")
    arguments = "solve", "--mesh", MESHES / "disc.msh", "--s", 0.5, "--out", "u.xdmf", "--plot", "u.png"
    done = run(*arguments, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)})
    assert done.returncode == 2
    assert "libGL.so.1" in done.stderr and "apt-get install" in done.stderr
    assert read_back(folder / "u.xdmf", "u")[1][0][1].max() > 0.5
