"""Block encodings of the matrices of arXiv:2505.01602, section 4."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfrac.circuits.encodings import (
    NOT,
    BlockEncoding,
    bits,
    diagonal,
    hops,
    identity,
    lcu,
    mixture,
    toeplitz,
    tridiagonal,
)
from dolfrac.circuits.gates import Conditions, Flip, Gate, Qubits, Sign, Turn, equals, prepare, within
from dolfrac.core import checks
from dolfrac.core.errors import InputError
from dolfrac.systems.kronecker import Kronecker

_TABLE = 2**10  # up to this Np, a table of the wave numbers costs no more gates than a sum, and fewer qubits


def stiffness(cells: int, length: float = 1.0) -> BlockEncoding:
    """The P1 stiffness matrix of the interior nodes of a uniform mesh of an interval."""
    h = checks.number("length", length, 0) / checks.integer("cells", cells, 2)
    return toeplitz(cells - 1, 2 / h, -1 / h)


def mass(cells: int, length: float = 1.0) -> BlockEncoding:
    """Its mass matrix."""
    h = checks.number("length", length, 0) / checks.integer("cells", cells, 2)
    return toeplitz(cells - 1, 2 * h / 3, h / 6)


def kronecker_sum(pairs: Sequence[tuple[BlockEncoding, BlockEncoding]]) -> BlockEncoding:
    """For a pair (K, M) on each axis, the sum over the axes of M (x) ... (x) K (x) ... (x) M.

    An `lcu` of `tensor` products, as in the paper, holds each M once for every other axis. Here an axis
    asks only whether it is the chosen one, so the gates grow like d log d, not d^2.
    """
    if not pairs or any(K.shape != M.shape for K, M in pairs):
        raise InputError("A Kronecker sum needs a pair (K, M) of one shape for each axis.")
    weights = np.array([K.alpha / M.alpha for K, M in pairs])
    index_bits = bits(len(pairs))
    own = index_bits + (len(pairs) != 2)  # one more qubit holds the answer, unless the index is that

    def gates(data: Qubits, ancillas: Qubits, conditions: Conditions) -> list[Gate]:
        index, answer, ancillas = ancillas[:index_bits], ancillas[own - 1], ancillas[own:]
        select: list[Gate] = []
        for axis, (K, M) in reversed(list(enumerate(pairs))):
            ask, yes = ([], axis) if len(pairs) == 2 else ([Flip(answer, equals(index, axis))], 1)
            either = K._gates(data[: K.qubits], ancillas[: K.ancillas], (*conditions, (answer, yes)))
            either += M._gates(data[: K.qubits], ancillas[: M.ancillas], (*conditions, (answer, 1 - yes)))
            select += within(ask, either)
            data, ancillas = data[K.qubits :], ancillas[max(K.ancillas, M.ancillas) :]
        return within(prepare(index, lambda: np.sqrt(weights)), select)

    alpha = math.prod(M.alpha for _, M in pairs) * float(weights.sum())
    error = alpha * sum(max(K.error / K.alpha, M.error / M.alpha) + 1e-15 for K, M in pairs)
    ancillas = own + sum(max(K.ancillas, M.ancillas) for K, M in pairs)
    return BlockEncoding(tuple(size for K, _ in pairs for size in K.shape), alpha, ancillas, error, gates)


def factors(structure: Kronecker) -> list[tuple[BlockEncoding, BlockEncoding]]:
    """The stiffness and mass encodings of each side, and of y."""
    tensor_grid = structure.tensor_grid
    pairs = [
        [toeplitz(size, *stencil) for stencil in tensor_grid.stencils(axis)]
        for axis, size in enumerate(tensor_grid.shape)
    ]
    pairs.append([tridiagonal(np.diag(y), np.diag(y, 1)) for y in (structure.stiffness_y, structure.mass_y)])
    return [(K, M) for K, M in pairs]


def structured(structure: Kronecker) -> BlockEncoding:
    """The system of an extension on a box."""
    tensor_grid = structure.tensor_grid
    if tensor_grid.box.dim == 1 and structure.decoupled and tensor_grid.shape[0] > 1:
        # Each mode is a Toeplitz matrix whose entries sum to 1 in size, so y need only pick the weights.
        stencils = np.array(tensor_grid.stencils(0))[:, [0, 1, 1]]
        weights = np.column_stack([np.diag(structure.mass_y), np.diag(structure.stiffness_y)]) @ stencils
        if np.allclose(np.abs(weights).sum(axis=1), 1, rtol=1e-13, atol=0):
            return mixture([identity(tensor_grid.shape[0]), *hops(tensor_grid.shape[0])], weights)
    return kronecker_sum(factors(structure))


def _pauli_z(size: int, bit: int) -> BlockEncoding:
    return BlockEncoding((size,), 1.0, 0, 0.0, lambda data, _, conditions: [Sign((*conditions, (data[bit], 1)))])


def _pauli_y(data: Qubits, _ancillas: Qubits, conditions: Conditions) -> list[Gate]:
    return within([Turn(data[0], lam=-math.pi / 2)], [Flip(data[0], conditions)])


def _wave_numbers(Np: int) -> BlockEncoding:
    """diag(l - Np / 2), which is -(1 + sum of 2^k Z_k) / 2."""
    if Np <= _TABLE:
        return diagonal(np.arange(Np) - Np // 2)
    terms = [identity(Np), *(_pauli_z(Np, bit) for bit in range(bits(Np)))]
    return lcu(terms, [-0.5, *(-(2.0**bit) / 2 for bit in range(bits(Np)))])


def hamiltonian(A: BlockEncoding, *, T: float, L: float, R: float, Np: int) -> BlockEncoding:
    """diag(mu) (x) H1 - I (x) H2, on the registers of p, of the block, and of A. It uses A once.

    H1 = -|0><0| (x) A + X / 2T and H2 = Y / 2T, with |0><0| = (1 + Z) / 2 on the qubit of the block.
    """
    T, period = checks.number("T", T, 0), checks.number("L", L, 0) + checks.number("R", R, 0)
    if checks.integer("Np", Np, 2).bit_count() != 1:
        raise InputError(f"Np must be a power of two, not {Np}.")
    mu, unit = _wave_numbers(Np), 2 * math.pi / period
    # The terms, by the value of a two-qubit index: mu A, mu Z A, mu X, and Y. All but the last have mu.
    weights = np.array([unit * mu.alpha * A.alpha / 2] * 2 + [unit * mu.alpha / (2 * T), 1 / (2 * T)])

    def gates(data: Qubits, ancillas: Qubits, conditions: Conditions) -> list[Gate]:
        system, block, p = data[: A.qubits], data[A.qubits : A.qubits + 1], data[A.qubits + 1 :]
        index, for_mu, for_A = ancillas[:2], ancillas[2 : 2 + mu.ancillas], ancillas[2 + mu.ancillas :]
        with_A, (_, with_Z, with_X, with_Y) = (
            (*conditions, (index[1], 0)),
            [(*conditions, *equals(index, k)) for k in range(4)],
        )
        select = [
            *A._gates(system, for_A, with_A),
            *mu._gates(p, for_mu, with_A),
            *mu._gates(p, for_mu, with_X),
            Sign(with_A),
            Sign((*with_Z, (block[0], 1))),
            *NOT._gates(block, (), with_X),
            *_pauli_y(block, (), with_Y),
            Sign(with_Y),
        ]
        return within(prepare(index, lambda: np.sqrt(weights)), select)

    alpha = float(weights.sum())
    error = alpha * (A.error / A.alpha + mu.error / mu.alpha)
    return replace(
        A, shape=(Np, 2, *A.shape), alpha=alpha, ancillas=2 + mu.ancillas + A.ancillas, error=error, _gates=gates
    )
