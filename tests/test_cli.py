import os
import subprocess
import sys

import pytest

from helpers import MESHES, SINE, SINE_EXACT, report, run


@pytest.mark.slow
def test_the_report_is_one_object_and_the_same_on_any_ranks(folder):
    arguments = "solve", "--mesh", MESHES / "lshape.msh", "--s", 0.3, "--solver", "schrodinger"
    arguments += "--probe", "-0.5,0.5", "--probe", "1,1", "--out", folder / "u.xdmf"
    noisy = os.environ | {"PETSC_OPTIONS": "-dolfrac_ksp_monitor"}
    one, two = report(*arguments, env=noisy), report(*arguments, "--plot", folder / "u.png", ranks=2)
    assert {"operator", "method", "solver", "s", "unknowns", "warnings"} < set(one) and one["schema"] == 1
    assert set(one["seconds"]) == {"assemble", "solve"}
    assert {"T", "L", "R", "Np", "qubits", "kappa", "success_probability"} < set(one["schrodinger"])
    assert one["schrodinger"]["error_vs_classical"] < 1e-6
    assert two["energy"] == pytest.approx(one["energy"], rel=1e-7)
    assert two["probes"] == pytest.approx([one["probes"][0], 0], rel=1e-7)
    assert {path.name for path in folder.iterdir()} == {"u.xdmf", "u.h5", "u.png"}


def test_every_argument_is_a_flag():
    flags = "--box -1:1 --dim 1 --cells 16 --s 0.8 --y-mesh graded --gamma 2 --layers 8 --height 3 --assembly cylinder"
    flags += " --solver schrodinger --T 15 --L 90 --R 10 --Np 2048 --recover-at 2 --profile exp --engine lanczos"
    found = report("solve", *flags.split(), "--f", SINE["f"], "--exact", SINE_EXACT)
    assert found["extension"].items() >= {"gamma": 2, "layers": 8, "height": 3, "assembly": "cylinder"}.items()
    assert found["schrodinger"].items() >= {"T": 15, "L": 90, "R": 10, "Np": 2048, "recover_at": 2}.items()
    assert len(found["warnings"]) == 2 and 0 < found["l2_error"] < 1


def test_a_tolerance_out_of_reach_has_status_one():
    done = run("solve", "--box", "0:1", "--cells", 8, "--s", 0.5, "--tol", 1e-17)
    assert done.returncode == 1
    assert "Use tol >=" in done.stderr and "Traceback" not in done.stderr


def test_ts_monitors_work():
    flags = "solve --box 0:1 --cells 2 --s 0.5 --tol 1e-2 --solver schrodinger --engine slepc"
    done = run(*flags.split(), env=os.environ | {"PETSC_OPTIONS": "-dolfrac_ts_monitor"})
    assert done.returncode == 0 and "1 TS dt" in done.stdout


def test_info():
    found = report("info")
    assert found["dolfinx"].startswith("0.11") and found["scalar_type"] in ("float64", "complex128")


def test_the_library_loads_no_heavy_extras():
    code = "import sys; import dolfrac; print({'gmsh', 'vtkmodules', 'numba', 'qiskit'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
