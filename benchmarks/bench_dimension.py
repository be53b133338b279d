"""Time against the dimension, the emulator at some 60 qubits, and the paper's claims about costs."""

import dolfrac
from dolfrac import quantum

from harness import isolated, run, show, timed


def cube(dim):
    problem = dolfrac.Problem(dolfrac.Box([(-1, 1)] * dim, 256), 0.5)
    seconds, solution = timed(lambda: dolfrac.solve(problem, probes=[[0] * dim]), 9)
    return seconds, solution.report["probes"][0]


def sine():
    problem = dolfrac.Problem(dolfrac.Box([(-1, 1)] * 6, 64), 0.5, "(d*pi^2)^s * prod(sin(pi*xi))")
    seconds, solution = timed(lambda: dolfrac.solve(problem, solver=dolfrac.Schrodinger()))
    return solution.report["schrodinger"] | {"seconds": seconds}


def main():
    (ten, _), (hundred, centre) = isolated(cube, 10), isolated(cube, 100)
    print("Cube with f = 1, s = 0.5, 256 cells a side")
    show("d = 100, seconds", hundred, 1)
    show("over d = 10", hundred / ten, 10)
    show("error of the centre value", abs(centre / 0.27282303965 - 1), 1e-3)

    found = isolated(sine)
    print(f"Sine problem, d = 6, 64 cells a side: {found['qubits']} qubits")
    show("emulation, seconds", found["seconds"], 30)
    show("distance to the classical solution", found["error_vs_classical"], 1e-6)

    print("CX gates in one call of the Laplacian's encoding: the paper's sum of products / kronecker_sum")
    for qubits in (3, 6, 12):
        K, M = quantum.stiffness(2**qubits), quantum.mass(2**qubits)
        cells = []
        for d in (1, 2, 4, 8, 16, 32):
            paper = quantum.lcu([quantum.tensor(*[M] * k, K, *[M] * (d - k - 1)) for k in range(d)])
            cells.append(
                f"d={d}: {paper.counts()['two_qubit']} / {quantum.kronecker_sum([(K, M)] * d).counts()['two_qubit']}"
            )
        print(f"  {qubits:>2} qubits a side   " + "   ".join(cells))

    print("Exponents in 1/h of kappa / of queries, on 16, 32 and 64 cells a side; the paper has 2 / 4.5")
    for dim, s in ((1, 0.2), (1, 0.8), (2, 0.2), (2, 0.8)):
        found = dolfrac.estimate(
            dolfrac.Problem(dolfrac.Box([(-1, 1)] * dim, 64), s), gamma=4 if s > 0.5 else None, height=10
        ).report
        fits = (
            f"{name} {found['exponents'][name]['kappa']:.1f} / {found['exponents'][name]['queries']:.1f}"
            for name in found["systems"]
        )
        print(f"  d = {dim}, s = {s}:  " + "   ".join(fits))


if __name__ == "__main__":
    run(main, globals())
