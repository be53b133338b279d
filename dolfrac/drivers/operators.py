"""Fractional Laplacians that are set up once and used many times."""

import re
from collections.abc import Sequence
from functools import partial
from typing import overload

import numpy as np
from dolfinx import fem

from dolfrac.classical.powers import InversePowers
from dolfrac.classical.solver import Classical
from dolfrac.core import checks, linalg, parallel
from dolfrac.core.errors import InputError, warn
from dolfrac.core.parallel import Array
from dolfrac.data.types import BoundaryLike, DiffusionLike, FunctionLike, RegionLike
from dolfrac.drivers.pipeline import default_method
from dolfrac.drivers.prepared import PreparedOperator
from dolfrac.mesh.box import Domain
from dolfrac.mesh.placement import Following
from dolfrac.model.laplacian import FractionalLaplacian
from dolfrac.model.operator import Method
from dolfrac.spaces.mesh_space import MeshSpace
from dolfrac.spaces.resolution import load_warnings
from dolfrac.systems.solver import Workspace


class _SetUp:
    """The operator for the mesh as it lies now, at each order that was asked for."""

    def __init__(self, laplacian: FractionalLaplacian, method: Method, s: float | None, tol: float) -> None:
        self._build = partial(method.discretize, laplacian, tol=tol)
        self._tol, self.workspace, self._orders = tol, Workspace(reused=True), dict[float, PreparedOperator]()
        with parallel.computation(laplacian.comm):
            space = laplacian.mesh_space() if s is None else self.at(s).space
            space.spectrum()  # a singular problem is refused now
        assert isinstance(space, MeshSpace)
        self.space = space
        warn(space.fresh_warnings)

    def at(self, s: float) -> PreparedOperator:
        if s not in self._orders:
            self._orders[s] = PreparedOperator(self._build(s), Classical(), self._tol, self.workspace)
            warn(self._orders[s].discrete.warnings)
        return self._orders[s]


class FractionalOperator:
    """What `SpectralOperator` and `IntegralOperator` share. All its methods are collective.

    If the mesh's coordinates are changed, the next call sets it up again.
    """

    def __init__(self, laplacian: FractionalLaplacian, s: float | None, tol: float, method: Method | None) -> None:
        if laplacian.dim > 3:
            raise InputError("An operator's results are DOLFINx Functions, which have up to 3 dimensions. Use solve.")
        self._laplacian, self._tol = laplacian, checks.number("tol", tol, 0, 1)
        self._s = None if s is None else checks.number("s", s, 0, 1)
        # Half of tol goes to a solve and half to a product, so that one undoes the other within tol.
        set_up = partial(
            _SetUp, laplacian, method or default_method(laplacian.domain, laplacian.kind), self._s, self._tol / 2
        )
        self._set_up = Following(laplacian.domain, set_up, lambda made: made.space.mesh)
        self._space = self._set_up.current().space

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space of its results."""
        return self._space.V

    def _current(self) -> _SetUp:
        set_up = self._set_up.current()
        self._space = set_up.space
        return set_up

    def _own_order(self) -> float:
        if self._s is None:
            raise InputError("Give s, here or when making the operator.")
        return self._s

    def _load(self, f: FunctionLike, s: float | None) -> Array:
        given = self._laplacian.function(f, "f", s)
        load = self._space.load(given)
        warn(load_warnings(self._space, given))
        return load

    def _unknowns(self, u: fem.Function) -> Array:
        if not isinstance(u, fem.Function) or u.function_space.mesh is not self._space.mesh or u.ufl_shape:
            raise InputError("apply needs a scalar Function on the operator's mesh. Make it in operator.V.")
        return self._space.unknowns_of(u)

    def _solved(self, load: Array, s: float) -> fem.Function:
        operator = self._current().at(s)
        result = operator.solve(load)
        warn(operator.warnings(result))
        return self._space.function(result.trace)

    def solve(self, f: FunctionLike) -> fem.Function:
        """Return the Function u with L^s u = f. f is as for `Problem`."""
        s, space = self._own_order(), self._current().space
        with parallel.computation(space.comm):
            return self._solved(self._load(f, s), s)

    def apply(self, u: fem.Function) -> fem.Function:
        """Return the L2 projection of L^s u on `V`. So apply(solve(f)) is that of f."""
        s, set_up = self._own_order(), self._current()
        with parallel.computation(set_up.space.comm):
            return set_up.space.function(set_up.at(s).image(self._unknowns(u)), "f")


class IntegralOperator(FractionalOperator):
    """The integral fractional Laplacian of functions that are 0 outside a domain, for many f.

    Args:
        tol: Bounds the relative L2 error of a result.
        region: As for `Problem`.
        method: `Nonlocal()` or `Extension()`; by default that of `solve`.
    """

    def __init__(
        self,
        domain: Domain,
        s: float,
        *,
        tol: float = 1e-6,
        region: RegionLike | None = None,
        method: Method | None = None,
    ) -> None:
        laplacian = FractionalLaplacian(domain, "integral", region=region)
        super().__init__(laplacian, checks.number("s", s, 0, 1), tol, method)


class SpectralOperator(FractionalOperator):
    """(-div(diffusion grad) + reaction)^s on a domain, for many f and many s.

    Args:
        s: The order that `solve` and `apply` use unless they are given one.
        tol: Bounds the relative L2 error of a result, and that of apply(solve(f)).
        degree, diffusion, reaction, neumann, region: As for `Problem`.
    """

    def __init__(
        self,
        domain: Domain,
        s: float | None = None,
        *,
        tol: float = 1e-6,
        degree: int = 1,
        diffusion: DiffusionLike = 1.0,
        reaction: FunctionLike = 0.0,
        neumann: BoundaryLike | None = None,
        region: RegionLike | None = None,
    ) -> None:
        laplacian = FractionalLaplacian(
            domain, "spectral", degree=degree, diffusion=diffusion, reaction=reaction, neumann=neumann, region=region
        )
        super().__init__(laplacian, s, tol, None)
        self._last_load: Array | None = None

    @overload
    def solve(self, f: FunctionLike, s: float | None = None) -> fem.Function: ...
    @overload
    def solve(self, f: FunctionLike, s: Sequence[float] | Array) -> list[fem.Function]: ...
    def solve(
        self, f: FunctionLike, s: float | Sequence[float] | Array | None = None
    ) -> fem.Function | list[fem.Function]:
        """Return the Function u with L^s u = f, or a list of them for a sequence of s. f is as for `Problem`.

        The work for one f is shared by all s, in one call or in consecutive ones.
        """
        orders, space = self._orders(s), self._current().space
        if len(orders) > 1 and isinstance(f, str) and re.search(r"\bs\b", f):  # then nothing can be shared
            return [self.solve(f, order) for order in orders]
        with parallel.computation(space.comm):
            load = self._load(f, orders[0] if len(orders) == 1 else None)
            if self._is_shared(load, orders):
                solutions = self._inverse_powers()(load, orders)
                warn(space.rounding_warnings(solutions[np.argmax(orders)], max(orders), self._tol))
                found = [space.function(values) for values in solutions]
            else:
                found = [self._solved(load, orders[0])]
        return found if np.ndim(np.array(s)) else found[0]

    @overload
    def apply(self, u: fem.Function, s: float | None = None) -> fem.Function: ...
    @overload
    def apply(self, u: fem.Function, s: Sequence[float] | Array) -> list[fem.Function]: ...
    def apply(
        self, u: fem.Function, s: float | Sequence[float] | Array | None = None
    ) -> fem.Function | list[fem.Function]:
        """Return the Function L^s u, or a list of them. apply(solve(f)) is the L2 projection of f on `V`."""
        orders, set_up = self._orders(s), self._current()
        with parallel.computation(set_up.space.comm):
            values = self._unknowns(u)
            load = linalg.multiplier(set_up.space.stiffness)(values)  # of L u, and L^s u = L^(s - 1) (L u)
            if self._is_shared(load, orders):
                images = list(self._inverse_powers()(load, [1 - order for order in orders]))
            else:
                images = [set_up.at(orders[0]).image(values)]
            found = [set_up.space.function(image, "f") for image in images]
        return found if np.ndim(np.array(s)) else found[0]

    def _orders(self, s: float | Sequence[float] | Array | None) -> list[float]:
        orders = [self._own_order()] if s is None else np.ravel(s).tolist()
        if not orders:
            raise InputError("The sequence of s is empty. Give at least one.")
        return [checks.number("s", order, 0, 1) for order in orders]

    def _is_shared(self, load: Array, orders: list[float]) -> bool:
        """Whether several orders want this load, now or in consecutive calls. One order needs half the shifts."""
        same, self._last_load = self._last_load is not None and np.array_equal(load, self._last_load), load
        again = self._space.comm.allreduce(same) == self._space.comm.size
        return len(orders) > 1 or (again and orders[0] != self._s)

    def _inverse_powers(self) -> InversePowers:
        set_up = self._current()
        return set_up.workspace.kept(
            InversePowers, lambda: InversePowers(set_up.space, self._tol / 4, set_up.workspace)
        )
