"""The few kinds of gates that circuits are made of, as plain data. Qubit k has the weight 2^k in a register."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib import util

import numpy as np

from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array

type Qubits = tuple[int, ...]
type Conditions = tuple[tuple[int, int], ...]  # pairs of a qubit and the value that it must have

_EXTRA = {"qiskit": "qiskit", "qiskit_aer": "qiskit-aer", "nlft_qsp": "nlft-qsp"}


def missing_packages() -> list[str]:
    return [name for module, name in _EXTRA.items() if not util.find_spec(module)]


def require_extra() -> None:
    if missing := missing_packages():
        raise InputError(
            f"Circuits need {', '.join(missing)}. Install the extra 'circuits': in dolfrac's folder, "
            f"pip install '.[circuits]', or else pip install {' '.join(missing)}."
        )


@dataclass(frozen=True)
class Flip:
    """X on `target` where the conditions hold."""

    target: int
    conditions: Conditions = ()


@dataclass(frozen=True)
class Sign:
    """-1 where the conditions hold. There is at least one."""

    conditions: Conditions


@dataclass(frozen=True)
class Turn:
    """OpenQASM's U(theta, phi, lam)."""

    target: int
    theta: float = 0.0
    phi: float = 0.0
    lam: float = 0.0


@dataclass(frozen=True)
class Table:
    """RY on `target` by the angle that the value of `controls` picks. Counting never asks for the angles."""

    target: int
    controls: Qubits
    angles: Callable[[], Array]
    inverted: bool = False


@dataclass(frozen=True)
class Whole:
    """On a register: "qft", "increment", or a "unitary" with that `matrix`."""

    kind: str
    qubits: Qubits
    matrix: Callable[[], Array] | None = None
    inverted: bool = False


type Gate = Flip | Sign | Turn | Table | Whole


def equals(register: Sequence[int], value: int) -> Conditions:
    return tuple((qubit, value >> k & 1) for k, qubit in enumerate(register))


def at_least(register: Sequence[int], value: int) -> list[Conditions]:
    """Cases that exclude each other, and together mean register >= value."""
    if not value:
        return [()]
    low = (value & -value).bit_length() - 1
    zeros = [k for k in range(low, len(register)) if not value >> k & 1]
    return [equals(register[low:], value >> low), *(equals(register[k:], value >> k | 1) for k in zeros)]


def minus(conditions: Conditions, any_qubit: int) -> list[Gate]:
    """-1 where the conditions hold, even if there are none."""
    return [Sign(conditions)] if conditions else [Sign(((any_qubit, 0),)), Sign(((any_qubit, 1),))]


def inverse(gates: Sequence[Gate]) -> list[Gate]:
    def inverted(gate: Gate) -> Gate:
        if isinstance(gate, Turn):
            return Turn(gate.target, -gate.theta, -gate.lam, -gate.phi)
        return replace(gate, inverted=not gate.inverted) if isinstance(gate, Table | Whole) else gate

    return [inverted(gate) for gate in reversed(gates)]


def within(outer: Sequence[Gate], inner: Iterable[Gate]) -> list[Gate]:
    """`outer`, `inner`, and `outer` undone. To control the whole, it is enough to control `inner`."""
    return [*outer, *inner, *inverse(outer)]


def cancelled(gates: Iterable[Gate]) -> list[Gate]:
    """Drop pairs of a table or register gate and its inverse that have nothing on their qubits between them."""
    kept: dict[int, Gate] = {}
    history: defaultdict[int, list[int]] = defaultdict(list)
    for at, gate in enumerate(gates):
        qubits = qubits_of(gate)
        last = {history[qubit][-1] if history[qubit] else -1 for qubit in qubits}
        before = last.pop()
        if not last and isinstance(gate, Table | Whole) and [kept.get(before)] == inverse([gate]):
            del kept[before]
            for qubit in qubits:
                history[qubit].pop()
        else:
            kept[at] = gate
            for qubit in qubits:
                history[qubit].append(at)
    return list(kept.values())


def qubits_of(gate: Gate) -> Qubits:
    """The qubits of a gate, with its target last."""
    if isinstance(gate, Whole):
        return gate.qubits
    controls = gate.controls if isinstance(gate, Table) else tuple(q for q, _ in getattr(gate, "conditions", ()))
    return controls if isinstance(gate, Sign) else (*controls, gate.target)


def prepare(register: Qubits, amplitudes: Callable[[], Array], selector: Qubits = ()) -> list[Gate]:
    """Take |0> to the real `amplitudes`, normalised; with a `selector`, to the row that it picks."""
    table = cache(lambda: np.atleast_2d(amplitudes()))

    def angles(bit: int) -> Array:
        whole = np.zeros((2 ** len(selector), 2 ** len(register)))
        whole[: table().shape[0], : table().shape[1]] = table() / (np.abs(table()).max() or 1)
        halves = np.linalg.norm(whole.reshape(-1, 2, 2**bit), axis=2) if bit else whole.reshape(-1, 2)
        return 2 * np.arctan2(halves[:, 1], halves[:, 0])

    bits = reversed(range(len(register)))
    return [Table(register[bit], register[bit + 1 :] + selector, partial(angles, bit)) for bit in bits]
