"""A Matérn random field on a mesh.

If W is white noise, the solution of (kappa^2 - Δ)^beta u = W in the plane has the Matérn covariance of
smoothness nu = 2 beta - 1, and the variance 1 / (4 pi nu kappa^(2 nu)). Here beta = 1.3 is two solves with
s = 0.65. The operator is set up once, and serves every sample.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfrac

from common import MESHES, RESULTS, output, say

KAPPA, S, SAMPLES = 7.0, 0.65, 150


def main(results=RESULTS):
    mesh = dolfrac.read_mesh(MESHES / "disc.msh", refine=1)
    options = {"reaction": KAPPA**2, "neumann": "all"}
    operator = dolfrac.SpectralOperator(mesh, S, tol=1e-4, **options)

    # White noise, averaged over each cell, has the variance 1 / area.
    cells = fem.functionspace(mesh, ("DG", 0))
    noise, areas = fem.Function(cells), fem.assemble_vector(fem.form(ufl.conj(ufl.TestFunction(cells)) * ufl.dx)).array
    generator = np.random.default_rng(MPI.COMM_WORLD.rank)

    # The boundary doubles the variance near it, so measure well inside.
    x = operator.V.tabulate_dof_coordinates()[: operator.V.dofmap.index_map.size_local]
    inside, squares = np.flatnonzero(np.linalg.norm(x, axis=1) < 0.6), 0.0
    for _ in range(SAMPLES):
        noise.x.array[:] = generator.normal(size=len(areas)) / np.sqrt(areas)
        half = operator.solve(noise)
        squares += np.sum(operator.solve(half).x.array[inside].real ** 2)
    nu = 4 * S - 1
    ratio = (
        mesh.comm.allreduce(squares) / mesh.comm.allreduce(len(inside) * SAMPLES) * 4 * np.pi * nu * KAPPA ** (2 * nu)
    )
    say(f"Matérn field, nu = {nu:.1f}: the variance of {SAMPLES} samples is {ratio:.2f} times the exact one")

    sample = dolfrac.solve(dolfrac.Problem(mesh, S, half, **options))
    sample.save(output(results, "matern.xdmf"))
    sample.plot(output(results, "matern.png"))
    return ratio


if __name__ == "__main__":
    main()
