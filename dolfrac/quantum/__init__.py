"""The quantum algorithm as circuits. Building them needs the extra: pip install '.[circuits]'.

The names in `__all__` are public.
"""

from dolfrac.quantum.algorithm import Circuit
from dolfrac.quantum.encodings import BlockEncoding, dense, diagonal, lcu, tensor, toeplitz, tridiagonal
from dolfrac.quantum.front import circuit, encode
from dolfrac.quantum.operators import hamiltonian, kronecker_sum, mass, stiffness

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
