"""A circuit as Qiskit objects, files and drawings."""

from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dolfrac.circuits import lowering
from dolfrac.circuits.gates import qubits_of, require_extra
from dolfrac.core import parallel
from dolfrac.core.errors import InputError
from dolfrac.output import figures, pictures
from dolfrac.output.staging import staged, writable
from dolfrac.schrodinger.program import Program, Subcircuit

if TYPE_CHECKING:
    from qiskit import QuantumCircuit
    from qiskit.circuit import Gate

ENDINGS = (".qasm", ".qpy")
_MAX_QUERIES = 200_000
_MAX_GATES = 2_000_000  # in the definitions of the parts
_MAX_QPY_GATES = 30_000_000  # QPY repeats a definition with every use


def to_qiskit(program: Program, measure: bool) -> "QuantumCircuit":
    require_extra()
    from qiskit import QuantumCircuit, QuantumRegister

    width = program.width
    defined = sum((lowering.count(part.gates, width) for part in program.parts.values()), lowering.Counts())
    if program.queries > _MAX_QUERIES or defined.depth > _MAX_GATES:
        raise InputError(
            f"This circuit has {program.queries:,} queries, and its parts about {defined.depth:,} gates; up to "
            f"{_MAX_QUERIES:,} and {_MAX_GATES:,} can be written out. Use fewer cells or a looser tol."
        )
    whole = QuantumCircuit(
        *(QuantumRegister(len(q), name) for name, q in program.registers.items() if q), name="dolfrac"
    )
    gates: dict[Subcircuit, tuple[Gate, float]] = {}
    phase = 0.0
    for step in (*program.evolution(), *program.readout()):
        if not isinstance(step, Subcircuit):
            whole.u(step.theta, step.phi, step.lam, step.target)
        elif step.gates:
            if step not in gates:
                body = lowering.lowered(step.gates, width, step.name)
                own, body.global_phase = float(body.global_phase), 0
                gates[step] = body.to_gate(), own
            whole.append(gates[step][0], range(width), copy=False)
            phase = (phase + gates[step][1]) % (2 * np.pi)
    # The sign of u is a global phase, which OpenQASM's exporter would drop. So it is made of two gates.
    whole.u(np.pi, phase, phase + np.pi, 0)
    whole.u(np.pi, 0, np.pi, 0)
    if measure:
        whole.measure_all()
    return whole


def save(
    comm: parallel.Comm, program: Program, path: str | PathLike[str], measure: bool, sources: Collection[Path]
) -> None:
    require_extra()
    from qiskit import qasm3, qpy

    target = writable(comm, path, ENDINGS, sources)
    total = program.counts[0].one_qubit + program.counts[0].two_qubit
    if target.suffix.lower() == ".qpy" and total > _MAX_QPY_GATES:
        raise InputError(
            f"QPY would hold all {total:,} gates; the limit is {_MAX_QPY_GATES:,}. Use .qasm, which is far smaller."
        )

    def write(scratch: Path) -> None:
        whole = to_qiskit(program, measure)
        if target.suffix.lower() == ".qasm":
            scratch.write_text(qasm3.dumps(whole, disable_constants=True), encoding="utf-8")
        else:
            with scratch.open("wb") as file:
                qpy.dump(whole, file)

    with staged(comm, target) as scratch:
        parallel.on_root(comm, lambda: write(scratch))


def draw(comm: parallel.Comm, program: Program, path: str | PathLike[str] | None, sources: Collection[Path]) -> str:
    require_extra()
    from qiskit import QuantumCircuit, QuantumRegister
    from qiskit.circuit import Gate

    names = [name for name, qubits in program.registers.items() if qubits]
    outline = QuantumCircuit(*(QuantumRegister(1, f"{name} ({len(program.registers[name])})") for name in names))

    def box(label: str, *registers: str) -> None:
        wires = [names.index(name) for name in registers if name in names]
        if wires:
            outline.append(Gate(label, len(wires), []), wires)

    box("prepare b", "layer", "space", "block")
    box("profile", "warp")
    box("QFT†", "warp")
    box(f"QSP, {2 * program.degree:,} queries", *(name for name in names if name != "flag"))
    box("QFT", "warp")
    used = {qubit for gate in program.parts["project_on_u"].gates for qubit in qubits_of(gate)}
    box("project on u", *(name for name in names if used & set(program.registers[name])))
    if program.rounds:
        box(f"amplify, {program.rounds:,} rounds", *names)
    if path is not None:
        writable(comm, path, pictures.ENDINGS, sources)
        figures.save(comm, path, (11, 5), lambda figure: outline.draw("mpl", ax=figure.subplots(), fold=-1))
    return str(outline.draw("text", fold=120))
