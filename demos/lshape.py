"""(-Δ)^s u = 1 on an L-shaped domain, by PETSc and by Schrödingerization.

The extension U solves div(y^(1-2s) grad U) = 0 on the cylinder over the domain, and u is U at y = 0.
Its finite element system A x = b is solved once by PETSc, and once as the steady state of
du/dt = -A u + b, which the warped phase turns into a Hamiltonian system.
"""

from pathlib import Path

from mpi4py import MPI

import dolfrac


def main(results=Path("results")):
    results.mkdir(exist_ok=True)
    mesh = dolfrac.read_mesh(Path(__file__).parents[1] / "meshes" / "lshape.msh")
    problem = dolfrac.Problem(mesh, s=0.3, f=1.0)

    classical = dolfrac.solve(problem)
    quantum = dolfrac.solve(problem, solver=dolfrac.Schrodinger())
    distance = quantum.l2_error(classical.u) / classical.l2_error(0)

    quantum.save(results / "lshape.xdmf")
    if MPI.COMM_WORLD.rank == 0:
        print(f"L-shape, s = 0.3, {classical.report['unknowns']} unknowns")
        print(f"  energy by PETSc               {classical.report['energy']:.8f}")
        print(f"  energy by Schrödingerization  {quantum.report['energy']:.8f}")
        print(f"  relative L2 distance          {distance:.1e}")
        print(f"  qubits emulated               {quantum.report['schrodinger']['qubits']}")
        print(f"Writing {results / 'lshape.xdmf'} for ParaView, and {results / 'lshape.png'}")
    quantum.plot(results / "lshape.png")
    return distance


if __name__ == "__main__":
    main()
