"""The spectral and the integral fractional Laplacian are different operators.

For f = 1 and s = 1/2 on the unit disc, the integral operator has u = (2 / pi) sqrt(1 - |x|^2). The spectral
one, the power of the Dirichlet Laplacian, has a smaller solution. The two routes to the integral
operator agree up to the mesh error; the two operators do not.
"""

import dolfrac

from common import MESHES, RESULTS, output, say


def main(results=RESULTS):
    problem = dolfrac.Problem(dolfrac.read_mesh(MESHES / "disc.msh", refine=1), 0.5, operator="integral")
    comparison = dolfrac.compare(problem, solvers=[dolfrac.Classical()], exact="2/pi * sqrt(1 - x^2 - y^2)")
    say(comparison)
    comparison.plot(output(results, "two_operators.png"))
    for (operator, method, _), solution in comparison.solutions.items():
        solution.save(output(results, f"two_operators_{operator}_{method}.xdmf"))
    return comparison.report["rows"]


if __name__ == "__main__":
    main()
