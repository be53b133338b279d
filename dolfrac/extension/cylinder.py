"""The paper's matrix: the weighted form on the cylinder, with y the fastest index."""

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfrac.core import linalg
from dolfrac.core.parallel import Array
from dolfrac.extension import weight
from dolfrac.spaces.assembly import Unknowns
from dolfrac.spaces.cylinder_function import Cylinder
from dolfrac.spaces.mesh_space import MeshSpace


def assemble(space: MeshSpace, nodes: Array, alpha: float) -> PETSc.Mat:
    """Assemble the integral of y^alpha grad U . grad V on a DOLFINx mesh of the cylinder. Collective."""
    cylinder = Cylinder(space, nodes)
    layers = len(nodes) - 1
    # DOLFINx cannot look up the facets of prisms, so the boundary comes from the base.
    beneath = space.unknowns.numbers[cylinder.base]
    unknowns = Unknowns(cylinder.V, np.flatnonzero((beneath < 0) | (cylinder.layer == layers)))

    table = np.column_stack([weight.projection(nodes, alpha), nodes[:-1], np.diff(nodes)])
    data = fem.Function(fem.functionspace(cylinder.mesh, ("DG", 0, (5,))), dtype=np.float64)
    layer = cylinder.layer[cylinder.V.dofmap.list[:, 0]]
    data.x.array.reshape(-1, 5)[data.function_space.dofmap.list[:, 0]] = table[layer]
    t = 2 * (ufl.SpatialCoordinate(cylinder.mesh)[space.dim] - data[3]) / data[4] - 1
    y_alpha = data[0] + data[1] * t + data[2] * (3 * t**2 - 1) / 2

    U, V = ufl.TrialFunction(cylinder.V), ufl.TestFunction(cylinder.V)
    matrix = unknowns.matrix(y_alpha * ufl.inner(ufl.grad(U), ufl.grad(V)) * ufl.dx(degree=4))

    # Move each unknown to the rank that owns the node beneath it.
    count = len(space.order) * layers
    targets = (beneath * layers + cylinder.layer)[unknowns.free]
    moves = sp.csr_array((np.ones(len(targets)), targets, np.arange(len(targets) + 1)), (len(targets), unknowns.size))
    return matrix.ptap(linalg.from_rows(space.comm, moves, count))
