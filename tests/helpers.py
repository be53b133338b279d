"""Independent truth, and small inputs."""

import json
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import scipy.linalg
import scipy.spatial
import ufl

ROOT = Path(__file__).parents[1]
MESHES = ROOT / "meshes"
WORLD = MPI.COMM_WORLD
SINE = {"f": "(d*pi^2)^s * prod(sin(pi*xi))"}
SINE_EXACT = "prod(sin(pi*xi))"


def rate(sizes, errors):
    """The fitted p of errors ~ sizes^-p."""
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def distance(a, b):
    return np.linalg.norm(np.asarray(a) - b) / np.linalg.norm(b)


def on_root(task):
    return WORLD.bcast(task() if WORLD.rank == 0 else None)


def jittered_square(n, seed=0):
    """Points and triangles of an irregular mesh of the unit square."""
    x, y = np.divmod(np.arange((n + 1) ** 2), n + 1)
    inside = (x % n > 0) & (y % n > 0)
    shake = np.random.default_rng(seed).uniform(-0.2, 0.2, (len(x), 2)) * inside[:, None]
    first = np.flatnonzero((x < n) & (y < n))[:, None]
    return (np.column_stack([x, y]) + shake) / n, np.vstack([first + [0, n + 1, n + 2], first + [0, n + 2, 1]])


def mesh_of(points, cells, kind="triangle", comm=WORLD):
    element = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(points.shape[1],)))
    mine = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(comm, cells[mine], element, np.array(points[mine], dtype=float))


def simplex_matrices(points, cells):
    """Dense P1 stiffness and mass matrices and the load of f = 1 on the interior nodes, by textbook formulas."""
    n, dim = len(points), cells.shape[1] - 1
    K, M = np.zeros((2, n, n))
    facets = {}
    for cell in cells:
        edges = points[cell[1:]] - points[cell[0]]
        volume = np.sqrt(np.linalg.det(edges @ edges.T)) / np.prod(range(1, dim + 1))
        gradients = np.linalg.pinv(edges) @ np.hstack([-np.ones((dim, 1)), np.eye(dim)])
        K[np.ix_(cell, cell)] += volume * gradients.T @ gradients
        M[np.ix_(cell, cell)] += volume * (1 + np.eye(dim + 1)) / ((dim + 1) * (dim + 2))
        for k in range(dim + 1):
            facet = frozenset(np.delete(cell, k))
            facets[facet] = facets.get(facet, 0) + 1
    free = np.setdiff1d(cells, [node for facet, count in facets.items() if count == 1 for node in facet])
    return K[np.ix_(free, free)], M[np.ix_(free, free)], M.sum(axis=1)[free], free


def spectral_solution(K, M, b, s):
    """The discrete spectral solution, exact in y."""
    eigenvalues, vectors = scipy.linalg.eigh(K, M)
    return vectors @ (eigenvalues**-s * (vectors.T @ b))


def line_matrices(n, length):
    h, ones = length / n, np.eye(n - 1, k=1) + np.eye(n - 1, k=-1)
    return (2 * np.eye(n - 1) - ones) / h, h * (4 * np.eye(n - 1) + ones) / 6


def box_matrices(box):
    K, M, b = np.zeros((1, 1)), np.ones((1, 1)), np.ones(1)
    for (low, high), n in zip(box.bounds, box.cells, strict=True):
        k, m = line_matrices(n, high - low)
        K, M, b = np.kron(K, m) + np.kron(M, k), np.kron(M, m), np.kron(b, np.full(n - 1, (high - low) / n))
    return K, M, b


def run(*arguments, ranks=1, cwd=None, env=None):
    """Run the dolfrac command."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "dolfrac", *arguments]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, cwd=cwd, env=env, timeout=200)


def report(*arguments, **options):
    done = run(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def disc(rings, grading=1.0):
    """Points and triangles of the unit disc. Cells stay shapely, and shrink to the size rings^-grading at the rim."""
    radii = 1 - np.linspace(1, 0, rings + 1) ** grading
    counts = [
        6 * k if grading == 1 else max(6, round(2 * np.pi * radii[k] / (radii[k] - radii[k - 1])))
        for k in range(1, rings + 1)
    ]
    circles = [r * np.exp(2j * np.pi * np.arange(count) / count) for r, count in zip(radii[1:], counts, strict=True)]
    points = np.concatenate([[0], *circles]).view(float).reshape(-1, 2)
    return points, scipy.spatial.Delaunay(points).simplices.astype(np.int64)
