"""A fractional power that is set up once and used many times."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from dolfrac.classical import poles
from dolfrac.classical.multishift import MultiShiftSolver
from dolfrac.core import checks, linalg, parallel
from dolfrac.core.errors import InputError, warn
from dolfrac.core.parallel import Array
from dolfrac.data import fields
from dolfrac.data.functions import as_input_function
from dolfrac.extension import partition
from dolfrac.mesh.box import Domain, dimension
from dolfrac.mesh.placement import Following
from dolfrac.model.problem import Problem
from dolfrac.spaces.resolution import load_warnings


class SpectralOperator:
    """(-div(diffusion grad) + reaction)^s on a domain, for many f and many s. All its methods are collective.

    If the mesh's coordinates are changed, the next call sets it up again.

    Args:
        s: The order that `solve` and `apply` use unless they are given one.
        tol: Bounds the relative L2 error of a result, and that of apply(solve(f)).
        options: `degree`, `diffusion`, `reaction`, `neumann` and `region`, as for `Problem`.

    Attributes:
        V: The function space of its results.
    """

    def __init__(self, domain: Domain, s: float | None = None, *, tol: float = 1e-6, **options: Any) -> None:
        self._s = None if s is None else checks.number("s", s, 0, 1)
        self._tol = checks.number("tol", tol, 0, 1)
        problem = Problem(domain, 0.5, 0.0, "spectral", **options)
        self._domain, self._dim = domain, dimension(domain)
        self._powers = Following(domain, partial(_Powers, problem, self._tol), lambda powers: powers.space.mesh)
        self._current()

    def _current(self) -> "_Powers":
        """The set-up for the mesh as it lies now."""
        powers = self._powers.current()
        self.V: fem.FunctionSpace = powers.space.V
        return powers

    def solve(self, f: Any, s: float | Sequence[float] | None = None) -> Any:
        """The Function u with L^s u = f, or a list of them for a sequence of s. f is as for `Problem`.

        The work for one f is shared by all s, in one call or in consecutive ones.
        """
        orders, powers = self._orders(s), self._current()
        space, f = powers.space, fields.lookup_field(self._domain, f)
        if len(orders) > 1 and isinstance(f, str) and re.search(r"\bs\b", f):  # then nothing can be shared
            return [self.solve(f, order) for order in orders]
        with parallel.computation(space.comm):
            datum = as_input_function(f, "f", self._dim, orders[0] if len(orders) == 1 else None)
            solutions = powers.inverse(space.load(datum), orders)
            warn(load_warnings(space, datum))
            warn(space.rounding_warnings(solutions[np.argmax(orders)], max(orders), self._tol))
            found = [space.function(values) for values in solutions]
        return found if np.ndim(s) else found[0]  # type: ignore[arg-type]

    def apply(self, u: fem.Function, s: float | Sequence[float] | None = None) -> Any:
        """The Function L^s u, or a list of them. apply(solve(f)) is the L2 projection of f on the space."""
        orders, powers = self._orders(s), self._current()
        space = powers.space
        if not isinstance(u, fem.Function) or u.function_space.mesh is not space.mesh or u.ufl_shape:
            raise InputError("apply needs a scalar Function on the operator's mesh. Make it in operator.V.")
        with parallel.computation(space.comm):
            values = space.unknowns_of(u)
            # L^s u = L^(s - 1) (L u), and the load of L u is K u.
            load = linalg.multiplier(space.stiffness)(values)
            found = [space.function(each, "f") for each in powers.inverse(load, [1 - order for order in orders])]
        return found if np.ndim(s) else found[0]  # type: ignore[arg-type]

    def _orders(self, s: Any) -> list[float]:
        if s is None and self._s is None:
            raise InputError("Give s, here or when making the operator.")
        orders = [checks.number("s", order, 0, 1) for order in np.ravel([self._s] if s is None else s).tolist()]
        if not orders:
            raise InputError("The sequence of s is empty. Give at least one.")
        return orders


class _Powers:
    """Negative powers of a problem's operator, with all that they share."""

    def __init__(self, problem: Problem, tol: float) -> None:
        with parallel.computation(problem._comm):
            self.space = space = problem._mesh_space()
            self._spectrum = space.spectrum()
            self._family = None if space.tensor_grid else MultiShiftSolver(space)
        self._tol = tol
        self._shifts: Array | None = None
        self._last: tuple[Array, Array | None] | None = None  # a load, and its solutions for the common shifts

    def inverse(self, load: Array, orders: list[float]) -> Array:
        space, family, spectrum, tol = self.space, self._family, self._spectrum, self._tol / 4
        if family is None:
            return np.array([space.distributed_grid.sine_filter(lambda lam, s=s: lam**-s)(load) for s in orders])  # type: ignore[misc]
        again = space.comm.allreduce(self._last is not None and np.array_equal(load, self._last[0])) == space.comm.size
        if len(orders) == 1 and not again and family.path == "multigrid":  # one order needs only half the shifts
            modes = parallel.on_root(space.comm, lambda: partition.geometric(orders[0], spectrum, tol))
            self._last = load, None
            return modes.amplitudes[None] ** 2 @ family.solve(
                load, modes.shifts, modes.amplitudes**2, tol, residuals=True
            )

        if self._shifts is None:
            self._shifts = parallel.on_root(space.comm, lambda: poles.common_shifts(spectrum, tol))
        shifts = self._shifts

        def weights(powers: Any) -> Array:
            return parallel.on_root(
                space.comm, lambda: poles.fitted(shifts, spectrum, lambda lam: lam ** -np.array(powers), 2 * tol)
            )

        solutions = self._last[1] if again and self._last else None
        if solutions is None:
            solutions = family.solve(load, shifts, weights(np.linspace(0.02, 0.98, 9)), tol, residuals=True)
            self._last = load, solutions
        return weights(orders).T @ solutions
