import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfrac
from dolfrac.data.expression import parse

X = np.array([[0.3], [0.5], [-0.7]])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2 + 2^3^2", 512 - 0.09),
        ("x1*y - x[2]/z", 0.15 - 1),
        ("d*pi^s", 3 * math.pi**0.25),
        ("prod(1 + xi) + sum(xi^2)", 1.3 * 1.5 * 0.3 + 0.83),
        ("where(0 < x < 0.4, atan2(y, x), 9) + max(z, 0)", math.atan2(0.5, 0.3)),
        ("  gamma(1 + s)\n* e", math.gamma(1.25) * math.e),
    ],
)
def test_values(text, value):
    assert parse(text, 3, 0.25)(X) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sinn(x)", "mean 'sin'"),
        ("Pi", "mean 'pi'"),
        ("2x", "Write it like"),
        ("0,5", "comma"),
        ("x4", "no x4 in 3"),
        ("xi", "inside prod"),
        ("9**9**9", "not a finite number"),
        ("1" * 400, "not a finite number"),
        ("(" * 1000 + "x" + ")" * 1000, "nested"),
        ("-" * 3000 + "x", "nested too deeply"),
        ("x+" * 3000 + "x", "the limit is 4,000"),
        ("__import__('os').getcwd()", "not allowed"),
        ("x.real", "not allowed"),
        ("[x for x in (1, 2)]", "not allowed"),
        ("lambda: 0", "not allowed"),
        ("1j", "not allowed"),
        ("", "Write it like"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(dolfrac.InputError, match=message):
        parse(text, 3, 0.25)


PIECES = [
    *"xyzsde+-*/^()[],.<>=: '\"\\#\0é0129",
    "**",
    "pi",
    "sin",
    "prod",
    "sum",
    "xi",
    "x1",
    "1e308",
    "max",
    "if",
    "not",
]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=20))
def test_any_text_gives_numbers_or_a_clear_error(text):
    try:
        values = parse(text, 3, 0.25)(X)
    except dolfrac.InputError:
        return
    assert values.dtype == float and values.shape in ((), (1,))


LEAVES = st.sampled_from([("x", 0.3), ("y", 0.5), ("2", 2.0), ("s", 0.25)])


def combined(parts):
    rules = {"+": np.add, "-": np.subtract, "*": np.multiply}
    pairs = st.tuples(parts, st.sampled_from(list(rules)), parts)
    binary = pairs.map(lambda t: (f"({t[0][0]}){t[1]}({t[2][0]})", rules[t[1]](t[0][1], t[2][1])))
    return binary | parts.map(lambda t: (f"cos({t[0]})^2", math.cos(t[1]) ** 2))


@settings(max_examples=200)
@given(st.recursive(LEAVES, combined))
def test_random_formulas_have_their_values(case):
    assert parse(case[0], 3, 0.25)(X) == pytest.approx(case[1], abs=1e-12)
