"""The quantum algorithm as circuits. Building them needs the extra: pip install '.[circuits]'.

The names in `__all__` are public.
"""

from dolfrac.circuits.encodings import BlockEncoding, dense, diagonal, lcu, tensor, toeplitz, tridiagonal
from dolfrac.circuits.operators import kronecker_sum, mass, stiffness
from dolfrac.quantum.from_problem import circuit, encode
from dolfrac.schrodinger.circuit import Circuit
from dolfrac.schrodinger.gradient_flow import hamiltonian

__all__ = [
    "BlockEncoding",
    "Circuit",
    "circuit",
    "dense",
    "diagonal",
    "encode",
    "hamiltonian",
    "kronecker_sum",
    "lcu",
    "mass",
    "stiffness",
    "tensor",
    "toeplitz",
    "tridiagonal",
]
