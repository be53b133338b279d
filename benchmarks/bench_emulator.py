"""The emulator against conjugate gradients on the same matrix, and its two engines against each other."""

import warnings

import dolfrac

from harness import isolated, peak_bytes, run, show, timed


def against_cg(s):
    from petsc4py import PETSc

    warnings.filterwarnings("ignore", "The graded y mesh")
    problem = dolfrac.Problem(dolfrac.Box([(-1, 1)] * 2, 64), s)
    method = dolfrac.Extension(y_mesh="graded", layers=64)
    emulator, solution = timed(lambda: dolfrac.solve(problem, method, dolfrac.Schrodinger()), 2)
    memory = peak_bytes()

    A, b = dolfrac.discretize(problem, method).to_petsc()
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-6)
    cg, _ = timed(lambda: ksp.solve(b, b.duplicate()), 3)
    assert ksp.getConvergedReason() > 0
    return {"emulator": emulator, "cg": cg, "memory": memory, **solution.report["schrodinger"]}


def engines():
    problem = dolfrac.Problem(dolfrac.Box([(-1, 1)], 4), 0.5)
    (slow, literal), (fast, tuned) = (
        timed(lambda e=engine: dolfrac.solve(problem, solver=dolfrac.Schrodinger(engine=e), tol=1e-4), repeats)
        for engine, repeats in (("slepc", 1), ("lanczos", 3))
    )
    return {"slepc": slow, "lanczos": fast, "distance": literal.l2_error(tuned.u) / tuned.l2_error(0)}


def main():
    for s in (0.2, 0.8):
        found = isolated(against_cg, s)
        print(f"Square, 64 x 64 cells, 64 graded layers, s = {s}: {found['qubits']} qubits")
        show("whole emulated solve, seconds", found["emulator"])
        show("over unpreconditioned CG to 1e-6", found["emulator"] / found["cg"], 5)
        show("distance to the classical solution", found["error_vs_classical"], 1e-6)
        show("peak memory, GB", found["memory"] / 1e9, 1)
    found = isolated(engines)
    print("Interval, 4 cells, tol = 1e-4")
    show("engine slepc, seconds", found["slepc"])
    show("over engine lanczos", found["slepc"] / found["lanczos"])
    show("distance between them", found["distance"], 1e-8)


if __name__ == "__main__":
    run(main, globals())
