"""What a call sets up is freed with its result, without the garbage collector, which cannot see through PETSc."""

import gc
import weakref

import pytest

import dolfrac

from helpers import disc, mesh_of


def solved(operator, method=None):
    return lambda domain: dolfrac.solve(dolfrac.Problem(domain, 0.5, 1, operator), method, tol=1e-3)


def used(kind):
    def use(domain):
        operator = kind(domain, 0.5, tol=1e-3)
        return operator.apply(operator.solve(1, potential="x - 0.2")), operator.eigenpairs(1), operator.to_petsc()

    return use


CALLS = {
    "spectral": solved("spectral"),
    "nonlocal": solved("integral"),
    "compressed": solved("integral", dolfrac.Nonlocal(matrix="compressed")),
    "enlarged": solved("integral", dolfrac.Extension()),
    "SpectralOperator": used(dolfrac.SpectralOperator),
    "IntegralOperator": used(dolfrac.IntegralOperator),
}


@pytest.mark.mpi
@pytest.mark.parametrize("boxed", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_the_mesh_dies_with_the_result(name, boxed):
    CALLS[name](dolfrac.Box([(0, 1)], 4) if boxed else mesh_of(*disc(2)))  # compilers hold on to what they saw
    gc.disable()
    try:
        domain = dolfrac.Box([(0, 1)], 4) if boxed else mesh_of(*disc(2))
        mesh, result = weakref.ref(domain.mesh if boxed else domain), CALLS[name](domain)
        del domain
        assert mesh() is not None
        del result
        for _ in range(2):  # on several ranks, PETSc's objects go in later calls
            dolfrac.discretize(dolfrac.Problem(dolfrac.Box([(0, 1)], 4), 0.5))
        assert mesh() is None
    finally:
        gc.enable()
