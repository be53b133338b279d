"""(-Δ)^s u = 1 in a three-dimensional part from a mesh file.

Its cylinder has four dimensions, so it is never meshed: the y direction is diagonalised, which leaves a
dozen problems (mu K + M) w = b on the part itself. Quadratic elements show the error of linear ones.
"""

import dolfrac

from common import MESHES, RESULTS, output, say


def main(results=RESULTS):
    mesh = dolfrac.read_mesh(MESHES / "bracket.msh")
    linear, quadratic = (dolfrac.solve(dolfrac.Problem(mesh, 0.7, degree=degree)) for degree in (1, 2))
    distance = linear.l2_error(quadratic.u) / quadratic.l2_error(0)
    say("Bracket, s = 0.7")
    for degree, solution in enumerate((linear, quadratic), 1):
        say(f"  degree {degree}: {solution.report['unknowns']:>5} unknowns, energy {solution.report['energy']:.6f}")
    say(f"  relative L2 distance {distance:.1e}")
    quadratic.save(output(results, "bracket.xdmf"))
    quadratic.plot(output(results, "bracket.png"))
    return distance


if __name__ == "__main__":
    main()
