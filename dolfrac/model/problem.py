"""The problem to be solved."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any

from dolfrac.core import checks, parallel
from dolfrac.core.errors import InputError
from dolfrac.data import fields
from dolfrac.data.coefficients import EllipticOperator, as_diffusion
from dolfrac.data.functions import InputFunction, as_input_function
from dolfrac.data.neumann import selected_facets
from dolfrac.data.separation import separated
from dolfrac.mesh import flat
from dolfrac.mesh.box import Box, Domain, dimension
from dolfrac.mesh.derived import region_mesh
from dolfrac.mesh.distribute import require_room
from dolfrac.mesh.placement import Following
from dolfrac.spaces.grid_space import GridSpace
from dolfrac.spaces.mesh_space import MeshSpace
from dolfrac.spaces.separable_space import SeparableSpace
from dolfrac.spaces.space import Space
from dolfrac.spaces.tensor_grid import TensorGrid

_SMALL_GRID = 300_000  # cells; up to here a Box gets its DOLFINx mesh even if f is separable


@dataclass(frozen=True, eq=False)
class Problem:
    """(-Δ)^s u = f in `domain`, with u = 0 on its boundary.

    Args:
        domain: A `Box` or a DOLFINx mesh.
        s: The order, strictly between 0 and 1.
        f: A number, a formula such as "sin(pi*x)", a callable in DOLFINx's convention (x has the shape
            (3, n)), a UFL expression, a Function, or the name of a field in the mesh file.
        operator: "spectral", the power of the Dirichlet Laplacian, or "integral", the singular integral of
            a function that is 0 everywhere outside the domain. They have different solutions.
        degree: Of the Lagrange elements, from 1 to 3.
        diffusion, reaction: Take the power of -div(diffusion grad) + reaction in place of -Δ. Each is given
            as f is; diffusion may also be a symmetric matrix. It must be positive, and reaction not negative.
        neumann: Where the boundary has zero flux in place of u = 0: "all"; a tag's name or number; a side of
            a Box, such as "xmin"; a pair (MeshTags, number); a marker function of x; or a list of these.
        region: Solve only on the cells with this tag: a name or number from the mesh file, or a pair
            (MeshTags, number).
    """

    domain: Domain
    s: float
    f: Any = 1.0
    operator: str = "spectral"
    _: KW_ONLY
    degree: int = 1
    diffusion: Any = 1.0
    reaction: Any = 0.0
    neumann: Any = None
    region: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "s", checks.number("s", self.s, 0, 1))
        checks.choice("operator", self.operator, ("spectral", "integral"))
        _ = self._f  # a formula is read now, so that its faults show here
        checks.integer("degree", self.degree, 1, 3)
        if not self._plain and (self.operator == "integral" or dimension(self.domain) > 3):
            raise InputError(
                "degree, diffusion, reaction and neumann apply to the spectral operator in up to 3 dimensions. "
                "Leave them out."
            )
        if self.operator == "integral" and not self._box and self.domain.topology.dim < dimension(self.domain):  # type: ignore[union-attr]
            flat.required(flat.flat_frame(self._domain))
        if self._box and self.region is not None:
            raise InputError("A Box has no tags, so it has no region. Make a smaller Box, or read a tagged mesh.")

    @property
    def _domain(self) -> Domain:
        """The domain as it lies now, or its region. Collective."""
        return self.domain if self.region is None else self._region.current()

    @cached_property
    def _region(self) -> Following[Domain]:
        return Following(self.domain, partial(region_mesh, self.domain, self.region), lambda mesh: mesh)

    @cached_property
    def _elliptic(self) -> EllipticOperator:
        dim = dimension(self.domain)
        return EllipticOperator(
            self.degree,
            as_diffusion(self._resolved(self.diffusion), dim),
            as_input_function(self._resolved(self.reaction), "reaction", dim, None),
        )

    @property
    def _has_neumann(self) -> bool:
        return self.neumann is not None and not (isinstance(self.neumann, list | tuple | set) and not self.neumann)

    @property
    def _plain(self) -> bool:
        """Whether this is the Dirichlet Laplacian with elements of degree 1."""
        return self._elliptic.is_laplacian and self.degree == 1 and not self._has_neumann

    def _mesh_space(self, simplices: bool = False, lumped: bool = False) -> MeshSpace:
        if self._box:
            self._box.require_unmoved()
        if self._plain:
            return MeshSpace(self._domain, simplices=simplices, lumped=lumped, zero_outside=self.operator == "integral")
        original: Any = self._box.mesh if self._box else self.domain
        mesh: Any = original if self._box else self._domain
        dim = mesh.topology.dim
        require_room(
            self._comm, mesh.topology.index_map(dim).size_global * self.degree**dim, dim, "Use a lower degree."
        )
        neumann = selected_facets(original, mesh, self._box, self.neumann) if self._has_neumann else None
        return MeshSpace(mesh, replace(self._elliptic, neumann=neumann))

    def _space(self, lumped: bool = False, gridless: bool = False) -> Space:
        """The cheapest space for the spectral operator. `gridless` avoids even a small grid, if f allows."""
        box = self._box
        if box and self._plain:
            box.require_unmoved()
            gridless = gridless or box.dim > 3 or math.prod(box.cells) > _SMALL_GRID
            if gridless and separated(self._f.source):
                return SeparableSpace(TensorGrid(box, lumped))
            if box.dim > 3:
                why = "The grid is needed because f is no sum of products of one-variable formulas, like prod(sin(xi))."
                return GridSpace(TensorGrid(box, lumped), why)
        return self._mesh_space(lumped=lumped)

    @property
    def _comm(self) -> parallel.Comm:
        return parallel.persistent_comm(self.domain.comm)

    def _datum(self, value: Any, name: str) -> InputFunction:
        return as_input_function(self._resolved(value), name, dimension(self.domain), self.s)

    @cached_property
    def _f(self) -> InputFunction:
        return self._datum(self.f, "f")

    def _resolved(self, value: Any) -> Any:
        return fields.lookup_field(self.domain, value)

    @property
    def _box(self) -> Box | None:
        return self.domain if isinstance(self.domain, Box) else None
