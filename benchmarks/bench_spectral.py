"""The default spectral solve against one Poisson solve, and against the methods in common use.

Every time includes the set-up of its solver, and none the assembly of K and M. With --quick, the meshes
have a tenth of their size.
"""

import math
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import dolfrac

from harness import isolated, peak_bytes, run, show, side_by_side, timed, unstructured_cube, unstructured_disc

TOL = 1e-6


def assembled(dim, size):
    mesh = (unstructured_disc if dim == 2 else unstructured_cube)(size)
    problem = dolfrac.Problem(mesh, 0.5)
    space = problem._space()
    return space, space.stiffness, space.mass, space.load(problem._f)


def ours(space, s):
    """All that dolfrac.solve does after assembly: the spectrum, the y direction, and the solve."""
    discretization = dolfrac.Extension()._on_space(dolfrac.Problem(space.mesh, s), space, TOL)
    return dolfrac.Classical()._solve(discretization._system, TOL)


def gamg(matrix, load, rtol, pc="gamg"):
    from petsc4py import PETSc

    from dolfrac.core import linalg

    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType(pc)
    ksp.setTolerances(rtol=rtol)
    x = matrix.createVecRight()
    ksp.solve(linalg.vector(matrix, load), x)
    assert ksp.getConvergedReason() > 0
    ksp.destroy()
    return linalg.values_of(x)


def by_poles(space, load, poles, residues):
    """One solve for each pole. Those that the mass matrix dominates get Jacobi, which is quicker there."""
    from dolfrac.core import linalg

    ratio = (linalg.diagonal(space.stiffness) / linalg.diagonal(space.mass)).max()
    terms = (
        r * gamg(space.combined(1, p), load, TOL, "jacobi" if p > ratio / 10 else "gamg")
        for p, r in zip(poles, residues, strict=True)
    )
    return sum(terms)


def aaa(space, s):
    """The fewest poles, as accurate as ours, that AAA finds for any of three ways to write z^-s."""
    from scipy.interpolate import AAA

    low, high = space.spectrum()
    z = np.geomspace(low, high, 400)
    warnings.filterwarnings("ignore", "AAA failed to converge")
    for terms in range(8, 40):
        for power, more in ((-s, []), (1 - s, [0]), (s, [0])):
            fit = AAA(z / high, (z / high) ** power, rtol=0, max_terms=terms - len(more), clean_up=False)
            poles = -(fit.roots() if power == s else fit.poles()).real * high
            poles = np.r_[more, poles[poles > 0]]
            design = z[:, None] ** s / (z[:, None] + poles)
            residues = np.linalg.lstsq(design / design.max(axis=0), np.ones(len(z)))[0] / design.max(axis=0)
            if np.abs(design @ residues - 1).max() < TOL:
                return poles, residues
    raise AssertionError("AAA did not reach the tolerance")


def sinc(space, s):
    """Bonito and Pasciak's rule, with the longest step and the fewest points that are as accurate."""
    low, high = space.spectrum()
    step = 2 * math.pi**2 / math.log(8 / TOL)
    factor = math.sin(math.pi * s) / math.pi
    first = math.log(low) + math.log(TOL / 8 * (1 - s) / factor) / (1 - s)
    poles = np.exp(np.arange(first, math.log(high) - math.log(TOL / 8 * s / factor) / s + step, step))
    return poles, factor * step * poles ** (1 - s)


def race(dim, size):
    from dolfrac.core import parallel

    space, K, _, load = assembled(dim, size)
    found = {"unknowns": space.size, "poisson": timed(lambda: gamg(K, load, 1e-8), 2)[0]}
    for s in (0.25, 0.75):
        seconds, result = timed(lambda s=s: ours(space, s), 2)
        found[s] = {"ours": seconds, "iterations": result.report["classical"]["iterations"]}
        for rival in (aaa, sinc):
            poles, residues = rival(space, s)  # not timed
            seconds, u = timed(lambda p=poles, r=residues: by_poles(space, load, p, r))
            distance = parallel.norm(space.comm, u - result.trace) / parallel.norm(space.comm, u)
            assert distance < 3 * TOL, distance
            found[s][rival.__name__] = seconds, len(poles)
    return found


def alone(size):
    space = assembled(2, size)[0]
    seconds, iterations = timed(lambda: ours(space, 0.25).report["classical"]["iterations"], 6)
    return {"seconds": seconds, "iterations": iterations, "memory": peak_bytes()}


def orders(size):
    mesh = unstructured_disc(size)
    operators = [dolfrac.SpectralOperator(mesh) for _ in range(2)]
    return timed(lambda: operators[0].solve(1.0, 0.5))[0], timed(
        lambda: operators[1].solve(1.0, np.linspace(0.05, 0.95, 10))
    )[0]


def emulator(size):
    problem = dolfrac.Problem(unstructured_disc(size), 0.25)
    return dolfrac.solve(problem, solver=dolfrac.Schrodinger()).report


def command_line():
    program = str(Path(sys.executable).with_name("dolfrac"))
    solve = ["solve", "--mesh", str(Path(__file__).parents[1] / "meshes" / "lshape.msh"), "--s", "0.5"]
    return [
        timed(lambda a=arguments: subprocess.run([program, *a], capture_output=True, check=True), 5)[0]
        for arguments in (["--help"], solve)
    ]


def main():
    unit = 25_000 if "--quick" in sys.argv else 250_000
    races = {}
    for dim, size in ((2, unit), (2, 4 * unit), (3, unit)):
        races[dim, size] = found = isolated(race, dim, size)
        print(f"{dim}D, {found['unknowns']} unknowns; Poisson by CG with GAMG takes {found['poisson']:.2f} s")
        for s in ("0.25", "0.75"):
            each = found[s]
            show(
                f"s = {s}: ours ({each['ours']:.2f} s, {each['iterations']} cycles) over Poisson",
                each["ours"] / found["poisson"],
                4,
            )
            for rival, target in (("aaa", 2), ("sinc", 10)):
                show(
                    f"          {rival} ({each[rival][1]} poles) over ours",
                    each[rival][0] / each["ours"],
                    target,
                    at_most=False,
                )

    print("2D, s = 0.25")
    small, large = isolated(alone, 4 * unit // 10), isolated(alone, 4 * unit)
    show("time over that of a tenth of the size", large["seconds"] / small["seconds"], 13)
    show("peak memory over that of a tenth of the size", large["memory"] / small["memory"], 10)
    two = isolated(alone, 4 * unit, ranks=2)
    show("speed-up on two ranks", large["seconds"] / two["seconds"], 1.6, at_most=False)
    halves = max(found["seconds"] for found in side_by_side(alone, 2 * unit))
    show("  the machine's limit: two halves side by side, with no MPI", large["seconds"] / halves)
    eight = isolated(alone, 4 * unit // 10, ranks=8)
    show("cycles on eight ranks over those on one", eight["iterations"] / small["iterations"], 1.3)
    one, ten = isolated(orders, unit)
    show("ten values of s over one", ten / one, 2)
    report = isolated(emulator, unit)
    found = report["schrodinger"]
    show(
        f"emulator, {found['qubits']} qubits, {found['lanczos_steps']} steps, over Poisson",
        report["seconds"]["solve"] / races[2, unit]["poisson"],
    )

    print("Command line")
    for label, seconds, target in zip(
        ("--help, seconds", "a small solve, seconds"), command_line(), (0.3, 2), strict=True
    ):
        show(label, seconds, target)


if __name__ == "__main__":
    run(main, globals())
