"""Dense nonlocal assembly on the unit disc, and Toeplitz solves on a square."""

import math

import numpy as np

import dolfrac

from harness import isolated, peak_bytes, run, show, side_by_side, timed, unstructured_disc

PYNUCLEUS_SECONDS = 592  # its version 1.1.pre, for 12,097 unknowns; quoted, see docs/benchmarks.md


def dense(size, tol):
    dolfrac.solve(dolfrac.Problem(unstructured_disc(100), 0.75, operator="integral"))  # loads compiled code
    problem = dolfrac.Problem(unstructured_disc(size), 0.75, operator="integral")
    before = peak_bytes()
    report = dolfrac.solve(problem, tol=tol).report
    assemble = timed(lambda: dolfrac.discretize(problem, tol=tol) and None, 5)[0]
    return report | {"assemble": assemble, "memory": peak_bytes(), "before": before}


def toeplitz(cells):
    dolfrac.solve(dolfrac.Problem(dolfrac.Box([(-1, 1)] * 2, 8), 0.75, operator="integral"))
    problem = dolfrac.Problem(dolfrac.Box([(-1, 1)] * 2, cells), 0.75, operator="integral")
    seconds, solution = timed(lambda: dolfrac.solve(problem))
    return solution.report | {"total": seconds, "memory": peak_bytes()}


def main():
    isolated(dense, 100, 1e-6)  # so that no measured process holds a compiler
    one, two = (isolated(dense, 12_100, 1e-6, ranks=ranks) for ranks in (1, 2))
    both = max(found["assemble"] for found in side_by_side(dense, 12_100, 1e-6))
    tight = isolated(dense, 12_100, 1e-10)
    print(f"Unit disc, s = 0.75, {one['unknowns']} unknowns")
    show("assembly, seconds", one["assemble"], 12)
    show("PyNucleus's dense assembly over that", PYNUCLEUS_SECONDS / one["assemble"], 50, at_most=False)
    show("solve, seconds", one["seconds"]["solve"])
    show("energy against tol = 1e-10", abs(one["energy"] / tight["energy"] - 1), 1e-6)
    matrix = 8 * one["unknowns"] ** 2
    show("peak memory of the process over the matrix's", one["memory"] / matrix, 1.3)
    show("  without Python and its libraries", (one["memory"] - one["before"]) / matrix)
    show("speed-up of assembly on two ranks", one["assemble"] / two["assemble"], 1.7, at_most=False)
    show("  the machine's limit: two assemblies side by side", 2 * one["assemble"] / both)

    small, large = (isolated(toeplitz, cells) for cells in (317, 1001))
    print(f"Square, s = 0.75, {large['unknowns']} unknowns, {large['classical']['iterations']} iterations")
    show("mesh, assembly and solve, seconds", large["total"])
    show("peak memory, GB", large["memory"] / 1e9, 2)
    work = [found["total"] / (found["unknowns"] * math.log(found["unknowns"])) for found in (large, small)]
    show("time over N log N, relative to a tenth of the size", np.divide(*work), 1.3)


if __name__ == "__main__":
    run(main, globals())
