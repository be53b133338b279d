"""High dimension, and what it would cost a quantum computer.

On a box the Laplacian is a Kronecker sum, so exp(-t Δ) acts on one side at a time, and (-Δ)^-s is a short sum
of such exponentials. A separable f therefore needs no grid, even for d = 100. The sine problem touches only
a few small blocks of the system, so its Schrödingerization can be emulated at some 60 qubits.
"""

import dolfrac

from common import RESULTS, SINE, output, say, sine_problem

CENTRES = {10: 0.38267153964, 100: 0.27282303965}  # of (-1, 1)^d for f = 1 and s = 1/2, from the heat kernel


def main(results=RESULTS):
    errors = []
    for d, exact in CENTRES.items():
        solution = dolfrac.solve(dolfrac.Problem(dolfrac.Box([(-1, 1)] * d, 256), 0.5), probes=[[0] * d])
        errors.append(abs(solution.report["probes"][0] / exact - 1))
        say(f"d = {d}: 255^{d} unknowns, relative error at the centre {errors[-1]:.1e}")
    solution.plot(output(results, "high_dimension.png"))
    solution.save(output(results, "high_dimension_slice.xdmf"))

    report = dolfrac.solve(sine_problem(6, 64, 0.5), solver=dolfrac.Schrodinger(), exact=SINE).report
    say(f"Sine problem, d = 6: {report['schrodinger']['qubits']} qubits, L2 error {report['l2_error']:.1e}", "")

    estimate = dolfrac.estimate(dolfrac.Problem(dolfrac.Box([(-1, 1)] * 6, 64), 0.5), tol=1e-3)
    say("Costs for f = 1, d = 6, 64 cells a side, tol = 1e-3", estimate)
    estimate.plot(output(results, "high_dimension_costs.png"))
    return errors


if __name__ == "__main__":
    main()
