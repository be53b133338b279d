"""What the benchmarks share. Every figure is a ratio of times taken in one run, on one thread a rank."""

import json
import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
# MPICH spins while it waits, which is slow with more ranks than cores.
CROWDED = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100"}


def timed(task, repeats=1):
    """The shortest time of `task` over all ranks, and its last result."""
    from mpi4py import MPI

    best = float("inf")
    for _ in range(repeats):
        MPI.COMM_WORLD.Barrier()
        start = time.perf_counter()
        result = task()
        MPI.COMM_WORLD.Barrier()
        best = min(best, time.perf_counter() - start)
    return best, result


def peak_bytes():
    """The most memory that this process has held."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def isolated(case, *arguments, ranks=1):
    """Run the function `case` of the main script in new processes, and return what it returns."""
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, sys.argv[0], "--case", case.__name__, json.dumps(arguments)]
    output = subprocess.check_output(
        command, env=os.environ | ONE_THREAD | (CROWDED if ranks > os.cpu_count() else {}), text=True
    )
    return json.loads(output.splitlines()[-1])


def side_by_side(case, *arguments):
    """Run `case` twice at once, with no MPI. The slower result shows how far the machine itself scales."""
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda _: isolated(case, *arguments), range(2)))


def show(label, value, target=None, at_most=True):
    """Print a figure, and whether it meets its target."""
    verdict = ""
    if target is not None:
        met = value <= target if at_most else value >= target
        verdict = f"  (target {'<=' if at_most else '>='} {target:g}: {'met' if met else 'MISSED'})"
    print(f"  {label:<58}{value:>10.3g}{verdict}", flush=True)


def run(main, namespace):
    """Run `main`, or the one case that `isolated` asked for."""
    if sys.argv[1:2] != ["--case"]:
        main()
        return
    from mpi4py import MPI

    result = namespace[sys.argv[2]](*json.loads(sys.argv[3]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))


def unstructured_disc(unknowns):
    """A Delaunay mesh of the unit disc through a sunflower's seeds, with about that many interior nodes."""
    import numpy as np

    k = np.arange(unknowns)
    h = np.sqrt(np.pi / unknowns)
    seeds = (1 - h / 2) * np.sqrt((k + 0.5) / unknowns) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * k)
    rim = np.exp(2j * np.pi * np.linspace(0, 1, round(2 * np.pi / h), endpoint=False))
    return delaunay_mesh(f"disc-{unknowns}", np.r_[seeds, rim].view(float).reshape(-1, 2))


def delaunay_mesh(name, points):
    """The Delaunay mesh of `points`. Its cells are kept under results/, since they take long to find."""
    from mpi4py import MPI

    import numpy as np
    from scipy.spatial import Delaunay

    from dolfrac.mesh.distribute import create_mesh

    comm, dim = MPI.COMM_WORLD, points.shape[1]
    path = Path(__file__).parents[1] / "results" / "meshes" / f"{name}.npy"
    if comm.rank == 0 and not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, Delaunay(points).simplices)
    comm.Barrier()
    mine = [np.array_split(whole, comm.size)[comm.rank] for whole in (np.load(path).astype(np.int64), points)]
    return create_mesh(comm, "triangle" if dim == 2 else "tetrahedron", 1, *mine)


def unstructured_cube(unknowns):
    """A tetrahedral mesh of the unit cube, by gmsh, with about that many interior nodes."""
    return meshed_solid(
        f"cube-{unknowns}", lambda shapes: shapes.addBox(0, 0, 0, 1, 1, 1), (0.58 / unknowns) ** (1 / 3)
    )


def unstructured_ball(unknowns):
    """The same for the unit ball."""
    return meshed_solid(f"ball-{unknowns}", lambda shapes: shapes.addSphere(0, 0, 0, 1), (2.48 / unknowns) ** (1 / 3))


def meshed_solid(name, add_solid, size):
    from mpi4py import MPI

    import dolfrac

    path = Path(__file__).parents[1] / "results" / "meshes" / f"{name}.msh"
    if MPI.COMM_WORLD.rank == 0 and not path.exists():
        import gmsh

        path.parent.mkdir(parents=True, exist_ok=True)
        gmsh.initialize(readConfigFiles=False)
        add_solid(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        for option, value in {
            "General.Verbosity": 1,
            "Mesh.MeshSizeMax": size,
            "Mesh.Algorithm3D": 10,
            "Mesh.Binary": 1,
        }.items():
            gmsh.option.setNumber(option, value)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
        gmsh.finalize()
    MPI.COMM_WORLD.Barrier()
    return dolfrac.read_mesh(path)
