"""The whole circuit of the algorithm."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from dolfrac.circuits import lowering, operators, signal, simulation
from dolfrac.circuits.encodings import bits, unpadded
from dolfrac.circuits.gates import Flip, Gate, Sign, Turn, Whole, at_least, cancelled, equals, inverse, prepare
from dolfrac.circuits.inputs import Inputs
from dolfrac.core import checks
from dolfrac.core.errors import InputError
from dolfrac.core.parallel import Array
from dolfrac.core.progress import progress
from dolfrac.schrodinger.warp import Warp, reach

MAX_QUBITS = 26
MAX_WORK = 3e11  # amplitudes times gates: about a quarter of an hour
_SLICE = 2e9  # of that work, between two looks at the progress


@dataclass(frozen=True, eq=False)
class Part:
    """A named run of gates, which is lowered once however often it is used."""

    name: str
    gates: list[Gate]

    def inverse(self) -> "Part":
        return Part(f"{self.name}_dg", inverse(self.gates))


class Circuit:
    """Prepare b and the profile; transform p; evolve; transform back; project on u; amplify.

    A run succeeds if the register `warp` is measured at `first_point` or above, and all but it and `space`
    at 0. Then `space` holds u, padded to powers of two.

    Attributes:
        registers: The qubits of each register, the least significant first.
        hamiltonian: The block encoding that a query calls.
        first_point: The number of the first grid point p >= recover_at.
    """

    def __init__(self, inputs: Inputs, warp: Warp, rounds: int, comm: Any, facts: dict[str, Any]) -> None:
        self._inputs, self._warp, self._comm, self._facts = inputs, warp, comm, facts
        self._rounds = checks.integer("rounds", rounds, 0)
        self.hamiltonian = H = operators.hamiltonian(inputs.A, T=warp.T, L=warp.L, R=warp.R, Np=warp.Np)
        self.first_point = warp.recovery_index
        layer = bits(inputs.A.shape[-1])
        sizes = {"layer": layer, "space": inputs.A.qubits - layer, "block": 1, "warp": bits(warp.Np)}
        sizes |= {"ancilla": H.ancillas, "signal": 1, "flag": int(inputs.uneven)}
        starts = np.cumsum([0, *sizes.values()]).tolist()
        self.registers = {name: tuple(range(starts[k], starts[k + 1])) for k, name in enumerate(sizes)}
        self._width: int = starts[-1]
        self._degree = signal.degree(H.alpha * warp.T)

    @cached_property
    def _parts(self) -> dict[str, Part]:
        r, warp, H = self.registers, self._warp, self.hamiltonian
        (control,), (block,), p = r["signal"], r["block"], r["warp"]
        # The profile is negligible but at the top of the grid, so its table is short.
        low = min(len(p), bits(math.ceil((warp.R + reach(warp.profile, warp.tol, 1e-17)) / warp.spacing)))
        profile = prepare(p[:low], lambda: warp.zeta(warp.R - warp.spacing * np.arange(2**low, 0, -1)))
        transform: list[Gate] = [Whole("qft", p, inverted=True), Flip(p[-1])]  # mode l has l - Np/2 periods

        def walk(value: int) -> list[Gate]:
            """The encoding, then the reflection about the ancillas' 0, where the signal has that value."""
            chosen = ((control, value),)
            encoding = H._gates(tuple(range(H.qubits)), r["ancilla"], chosen)
            return cancelled([*encoding, Sign(chosen), Sign((*chosen, *equals(r["ancilla"], 0)))])

        others = [qubit for name in r if name not in ("space", "warp") for qubit in r[name]]
        parts: dict[str, list[Gate]] = {
            "prepare_b": [*self._inputs.preparation(), Flip(block), Flip(control)],
            "prepare_profile": [*profile, *map(Flip, p[low:])],
            "to_modes": transform,
            "walk": walk(0),
            "walk_back": inverse(walk(1)),
            "from_modes": inverse(transform),
            "project_on_u": self._inputs.projection(self._width - 1),
            "mark_success": [Sign((*case, *equals(others, 0))) for case in at_least(p, self.first_point)],
            "mark_start": [Sign(equals(range(self._width), 0))],
        }
        return {name: Part(name, gates) for name, gates in parts.items()}

    @cached_property
    def _rotations(self) -> tuple[Array, float]:
        return signal.rotations(self.hamiltonian.alpha * self._warp.T)

    def _evolution(self) -> list[Part | Turn]:
        """The steps up to the state v(T, p)."""
        parts, (control,) = self._parts, self.registers["signal"]
        steps: list[Part | Turn] = [parts["prepare_b"], parts["prepare_profile"], parts["to_modes"]]
        for k, angles in enumerate(self._rotations[0].tolist()):
            steps += [parts["walk" if k % 2 else "walk_back"]] * bool(k)
            steps.append(Turn(control, *angles))
        return [*steps, parts["from_modes"]]

    def _readout(self) -> Iterator[Part | Turn]:
        """The rest: the projection, and the rounds of amplitude amplification."""
        parts = self._parts
        forward = [*self._evolution(), parts["project_on_u"]]
        undone = {part: part.inverse() for part in parts.values()}
        backward: list[Any] = [undone[step] if isinstance(step, Part) else inverse([step])[0] for step in forward[::-1]]
        yield parts["project_on_u"]
        for _ in range(self._rounds):
            yield from (parts["mark_success"], *backward, parts["mark_start"], *forward)

    @property
    def _queries(self) -> int:
        return 2 * self._degree * (2 * self._rounds + 1)

    @cached_property
    def _counts(self) -> tuple[lowering.Counts, lowering.Counts]:
        """Of the whole circuit, and of one query."""
        each = {name: lowering.count(part.gates, self._width) for name, part in self._parts.items()}
        marks, query = each.pop("mark_success") + each.pop("mark_start"), each.pop("walk")
        walks = (query + each.pop("walk_back")) * self._degree + lowering.Counts(1, 0, 1) * (2 * self._degree + 1)
        once = sum(each.values(), walks)
        return once * (2 * self._rounds + 1) + marks * self._rounds + lowering.Counts(2, 0, 2), query

    @property
    def report(self) -> dict[str, Any]:
        """What `dolfrac circuit --json` prints. Counts are composed from the parts, so any size will do."""
        whole, query = self._counts
        return {
            "schema": 1,
            **self._facts,
            "qubits": self._width,
            "registers": {name: len(qubits) for name, qubits in self.registers.items()},
            "alpha": self._inputs.A.alpha,
            "hamiltonian_alpha": self.hamiltonian.alpha,
            "rounds": self._rounds,
            "queries": self._queries,
            "one_qubit_gates": whole.one_qubit,
            "two_qubit_gates": whole.two_qubit,
            "one_qubit_gates_per_query": query.one_qubit,
            "two_qubit_gates_per_query": query.two_qubit,
            "depth_at_most": whole.depth,
            "counts_are_exact": whole.exact,
        }

    def to_qiskit(self, *, measure: bool = False) -> Any:
        """The circuit. Its top level has a named gate for each part, defined by U and CX gates."""
        from dolfrac.schrodinger import export

        return export.to_qiskit(self, measure)

    def save(self, path: str | PathLike[str], *, measure: bool = False) -> None:
        """Write OpenQASM 3 (.qasm) or QPY (.qpy). Collective."""
        from dolfrac.schrodinger import export

        export.save(self, path, measure)

    def draw(self, path: str | PathLike[str] | None = None) -> str:
        """The top level as text, with one wire for each register. With `path`, also save it as a picture."""
        from dolfrac.schrodinger import export

        return export.draw(self, path)

    def _check_size(self) -> None:
        passes = self._queries * (len(self._parts["walk"].gates) + 1)
        passes += self._queries * sum(
            2 ** len(g.qubits) // 4 for g in self._parts["walk"].gates if isinstance(g, Whole)
        )
        if self._width > MAX_QUBITS or passes * max(2**self._width, 2**16) > MAX_WORK:
            raise InputError(
                f"This circuit has {self._width} qubits, {self._queries:,} queries and a depth of up to "
                f"{float(self._counts[0].depth):.1e}, which is too much to simulate. Use fewer cells and a looser "
                "tol, such as 4 cells in 1D with tol=1e-2; engine='lanczos' gives the same result at any size."
            )

    def _run(self, steps: list[Part | Turn], state: Array | None) -> Array:
        natives = {part: simulation.native(part.gates, self._width) for part in set(steps) if isinstance(part, Part)}
        size = max(2, min(2000, int(_SLICE / 2**self._width / len(self._parts["walk"].gates)) * 2))
        with progress(self._comm, "Simulating", len(steps)) as advance:
            for start in range(0, len(steps), size):
                chunk = steps[start : start + size]
                circuits = (natives[s] if isinstance(s, Part) else simulation.native([s], self._width) for s in chunk)
                state = simulation.run(circuits, self._width, state)
                advance(len(chunk))
        return np.asarray(state)

    @cached_property
    def _evolved(self) -> Array:
        self._check_size()
        return self._run(self._evolution(), None)

    @cached_property
    def _final(self) -> Array:
        return self._run(list(self._readout()), state=self._evolved)

    def statevector(self) -> Array:
        """The final state, by Aer."""
        self._check_size()
        return self._final.copy()

    def _wave(self, state: Array) -> Array:
        """The amplitudes of the first block, with all ancillas at 0: (p >= recover_at, point, y)."""
        shape = self._inputs.A.shape
        first = state[: 2**self.hamiltonian.qubits].reshape(self._warp.Np, 2, -1)[self.first_point :, 0]
        return first[:, unpadded(shape)].reshape(len(first), -1, shape[-1])

    def probabilities(self) -> Array:
        """For each unknown of u, the probability that a run succeeds and finds it. They sum to that of success."""
        return (np.abs(self._wave(self.statevector())[:, :, 0]) ** 2).sum(axis=0)

    def sample(self, shots: int, seed: int | None = None) -> Array:
        """For each unknown of u, how many of `shots` measurements of the final state succeed and find it."""
        shots = checks.integer("shots", shots, 1, 10**18)
        generator = np.random.default_rng(None if seed is None else checks.integer("seed", seed, 0))
        return generator.multinomial(shots, np.r_[self.probabilities(), 0])[:-1]
