"""UFL expressions of the coordinates alone, as formulas that can be evaluated and bounded anywhere."""

import numpy as np
import scipy.special
import ufl.classes as kinds
from dolfinx import fem
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients

from dolfrac.data.expression import Node, Operation, apply

_OPERATIONS: dict[type, Operation] = {
    **{getattr(kinds, name.title()): getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{getattr(kinds, f"A{name}"): getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    kinds.Sum: np.add,
    kinds.Product: np.multiply,
    kinds.Division: np.divide,
    kinds.Power: np.power,
    kinds.Exp: np.exp,
    kinds.Ln: np.log,
    kinds.Sqrt: np.sqrt,
    kinds.Abs: np.abs,
    kinds.Erf: scipy.special.erf,
    kinds.LT: np.less,
    kinds.LE: np.less_equal,
    kinds.GT: np.greater,
    kinds.GE: np.greater_equal,
    kinds.MinValue: np.minimum,
    kinds.AndCondition: np.minimum,
    kinds.Real: np.positive,
    kinds.MaxValue: np.maximum,
    kinds.OrCondition: np.maximum,
    kinds.Conj: np.positive,
    kinds.Conditional: np.where,
}
_MOST_PARTS = 2000


def as_formula(expression: kinds.Expr) -> Node | None:
    """The formula, or None if the expression holds a Function or anything else that formulas lack."""
    if extract_coefficients(expression):
        return None
    count = 0

    def translated(part: kinds.Expr) -> Node:
        nonlocal count
        count += 1
        whole, index = part, tuple[int, ...]()
        if isinstance(part, kinds.Indexed):
            whole, index = part.ufl_operands[0], tuple(map(int, part.ufl_operands[1]))
        if isinstance(whole, kinds.SpatialCoordinate):
            return Node(axes=frozenset(index))
        if isinstance(whole, fem.Constant):
            return Node(value=float(whole.value[index].real))
        if isinstance(part, kinds.RealValue | kinds.Zero):
            return Node(value=float(part))
        if type(part) not in _OPERATIONS or count > _MOST_PARTS:
            raise NotImplementedError
        return apply(_OPERATIONS[type(part)], *map(translated, part.ufl_operands))

    try:
        return translated(expand_indices(expand_derivatives(expression)))
    except (NotImplementedError, RecursionError, ValueError):  # the last is UFL's, for what it cannot expand
        return None
