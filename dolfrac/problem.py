"""The problem to be solved."""

from dataclasses import dataclass
from typing import Any

from dolfrac import checks, parallel
from dolfrac.domains.box import Box, Domain, dimension
from dolfrac.domains.data import Datum, as_datum


@dataclass(frozen=True, eq=False)
class Problem:
    """(-Δ)^s u = f in `domain`, with u = 0 on its boundary.

    Args:
        domain: A `Box` or a DOLFINx mesh.
        s: The order, strictly between 0 and 1.
        f: A number, a formula such as "sin(pi*x)", a callable in DOLFINx's convention (x has the shape
            (3, n)), a UFL expression or a Function.
        operator: "spectral", the power of the Dirichlet Laplacian.
    """

    domain: Domain
    s: float
    f: Any = 1.0
    operator: str = "spectral"

    def __post_init__(self) -> None:
        object.__setattr__(self, "s", checks.number("s", self.s, 0, 1))
        checks.choice("operator", self.operator, ("spectral",))
        self._datum(self.f, "f")

    @property
    def _comm(self) -> parallel.Comm:
        return parallel.lasting(self.domain.comm)

    def _datum(self, value: Any, name: str) -> Datum:
        return as_datum(value, name, dimension(self.domain), self.s)

    @property
    def _box(self) -> Box | None:
        return self.domain if isinstance(self.domain, Box) else None
