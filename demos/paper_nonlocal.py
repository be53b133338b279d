"""The nonlocal experiment of arXiv:2505.01602, section 5.2.

The form (C/2) integral of (u(x) - u(y)) (v(x) - v(y)) / |x - y|^(2+2s) on the square inside a meshed ball,
whose other nodes are held at 0, for s = 0.8 and the f of the sine problem. This is the integral operator,
so sin(pi x1) sin(pi x2) is close to its solution but is not it; errors are against the direct solve.
"""

import dolfrac

from common import MESHES, RESULTS, SINE, beside_the_paper, errors, output, say


def main(results=RESULTS):
    ball = dolfrac.read_mesh(MESHES / "square_in_ball.msh")
    problem = dolfrac.Problem(ball, 0.8, f"(d*pi^2)^s * {SINE}", operator="integral", region="square")
    direct = dolfrac.solve(problem, tol=1e-10)
    title = f"Nonlocal form, s = 0.8, {direct.report['unknowns']} unknowns"
    solutions = beside_the_paper(title, problem, dolfrac.Nonlocal(), exact=direct.u)
    say(f"  L2 distance to the spectral operator's solution: {direct.l2_error(SINE):.1e}")

    papers = next(iter(solutions.values()))
    direct.plot(output(results, "paper_nonlocal_direct.png"))
    papers.plot(output(results, "paper_nonlocal_schrodinger.png"))
    papers.save(output(results, "paper_nonlocal.xdmf"))
    return errors(solutions)


if __name__ == "__main__":
    main()
