"""The warning for a load that falls between the quadrature points."""

import numpy as np
import pytest
import ufl

import dolfrac
from dolfrac.data import expression, intervals

from helpers import jittered_square, mesh_of

SQUARE = [(0, 1)] * 2


def gaussian(centre, width=0.001):
    squares = " + ".join(f"(x{k + 1} - {x})^2" for k, x in enumerate(centre))
    return f"exp(-({squares}) / (2 * {width}^2)) / (2*pi * {width}^2)^(d/2)"


def warning(domain, f, method=None, operator="spectral"):
    with pytest.warns(dolfrac.DolfracWarning, match="does not resolve f") as caught:
        report = dolfrac.solve(dolfrac.Problem(domain, 0.5, f, operator), method).report
    assert report["warnings"] == [str(caught[0].message)]
    return report["warnings"][0]


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["box", "triangles"])
def test_a_narrow_peak_is_found_wherever_it_lies(kind):
    domain = dolfrac.Box(SQUARE, 32) if kind == "box" else mesh_of(*jittered_square(16))
    x = ufl.SpatialCoordinate(domain.mesh if kind == "box" else domain)
    # A node, a quadrature point, and anywhere.
    for centre in [(0.5, 0.5), (16.5 / 32, 8.5 / 32), *np.random.default_rng(0).uniform(0.02, 0.98, (2, 2)).tolist()]:
        formula = expression.parse(f"1 + {gaussian(centre)}", 2, 0.5)
        for f in (f"1 + {gaussian(centre)}", lambda x, formula=formula: formula(x)):
            place = warning(domain, f).split("(")[1].split(")")[0].split(",")
            assert np.array(place, dtype=float) == pytest.approx(centre, abs=1e-3)
    offset = x - ufl.as_vector([0.3, 0.6])
    assert "(0.3, 0.6)" in warning(domain, ufl.exp(-ufl.dot(offset, offset) / 2e-6))


def test_every_space_and_operator_warns():
    box, f = dolfrac.Box(SQUARE, 8), gaussian([0.3, 0.6])
    assert "(0.3, 0.6)" in warning(box, f, operator="integral")
    assert "(0.3, 0.6)" in warning(box, f, dolfrac.FiniteDifference())
    assert "x7 = 0.3" in warning(dolfrac.Box([(0, 1)] * 10, 8), "exp(-(x7 - 0.3)^2 / 2e-6) * prod(xi)")
    assert "has a peak" in warning(dolfrac.Box([(0, 1)] * 4, 4), "sum((xi - 0.3)^2) < 1e-4")
    assert "waves" in warning(box, "sin(1000 * x)")
    for call in (
        lambda: dolfrac.SpectralOperator(box, 0.5).solve(f),
        lambda: dolfrac.discretize(dolfrac.Problem(box, 0.5, f)),
    ):
        with pytest.warns(dolfrac.DolfracWarning, match="does not resolve f"):
            call()


@pytest.mark.parametrize("dim", [1, 2])
def test_jumps_kinks_and_boundary_singularities_do_not_warn(dim):
    loads = ["x > 0.77", "sum((xi - 0.5)^2) < 0.09", "abs(x - 0.37)", "max(0, x - 0.7)", "x^-0.9", "log(1 - x)"]
    loads += [gaussian([0.4] * dim, 0.1), f"1 + 1e-6 * {gaussian([0.4] * dim)}", lambda x: x[0] ** -0.5 + (x[0] > 0.4)]
    for domain in [dolfrac.Box([(0, 1)] * dim, 7), *[mesh_of(*jittered_square(9))] * (dim - 1)]:
        for f in loads:
            assert dolfrac.solve(dolfrac.Problem(domain, 0.5, f)).report["warnings"] == []


@pytest.mark.parametrize(
    "text",
    ["sin(3*x) * cos(5*y) - x", "x^3 / (y - 0.2) + y^-2", "where(x < y, exp(x), -hypot(x, y))", "sqrt(x) + abs(y)^x"],
)
def test_bounds_hold_all_values_and_close_in_on_them(text):
    random, formula = np.random.default_rng(1), expression.parse(text, 2, 0.5)
    low, widths = random.uniform(-2, 2, (2, 500)), random.uniform(0, 1.5, (2, 500))
    values = np.abs(formula(low[:, None] + widths[:, None] * random.random((2, 50, 500))))
    assert not (values > intervals.largest_size(formula, low, low + widths)).any()
    defined = np.isfinite(formula(low))
    narrow = intervals.largest_size(formula, low, low + 1e-12)
    assert narrow[defined] == pytest.approx(np.abs(formula(low))[defined], rel=1e-6)
