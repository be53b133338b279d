"""A circuit as Qiskit objects, files and drawings."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dolfrac.circuits import lowering
from dolfrac.circuits.gates import qubits_of, require_extra
from dolfrac.core import parallel
from dolfrac.core.errors import InputError
from dolfrac.output import figures
from dolfrac.output.staging import staged, writable
from dolfrac.schrodinger.algorithm import Circuit, Part

ENDINGS = (".qasm", ".qpy")
_MAX_QUERIES = 200_000
_MAX_GATES = 2_000_000  # in the definitions of the parts
_MAX_QPY_GATES = 30_000_000  # QPY repeats a definition with every use


def to_qiskit(circuit: Circuit, measure: bool) -> Any:
    require_extra()
    from qiskit import QuantumCircuit, QuantumRegister

    width = circuit._width
    defined = sum((lowering.count(part.gates, width) for part in circuit._parts.values()), lowering.Counts())
    if circuit._queries > _MAX_QUERIES or defined.depth > _MAX_GATES:
        raise InputError(
            f"This circuit has {circuit._queries:,} queries, and its parts about {defined.depth:,} gates; up to "
            f"{_MAX_QUERIES:,} and {_MAX_GATES:,} can be written out. Use fewer cells or a looser tol."
        )
    whole = QuantumCircuit(
        *(QuantumRegister(len(q), name) for name, q in circuit.registers.items() if q), name="dolfrac"
    )
    gates: dict[Part, tuple[Any, float]] = {}
    phase = 0.0
    for step in (*circuit._evolution(), *circuit._readout()):
        if not isinstance(step, Part):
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


def save(circuit: Circuit, path: str | PathLike[str], measure: bool) -> None:
    require_extra()
    from qiskit import qasm3, qpy

    target = writable(circuit._comm, path, ENDINGS)
    total = circuit._counts[0].one_qubit + circuit._counts[0].two_qubit
    if target.suffix.lower() == ".qpy" and total > _MAX_QPY_GATES:
        raise InputError(
            f"QPY would hold all {total:,} gates; the limit is {_MAX_QPY_GATES:,}. Use .qasm, which is far smaller."
        )

    def write(scratch: Path) -> None:
        whole = to_qiskit(circuit, measure)
        if target.suffix.lower() == ".qasm":
            scratch.write_text(qasm3.dumps(whole, disable_constants=True), encoding="utf-8")
        else:
            with scratch.open("wb") as file:
                qpy.dump(whole, file)

    with staged(circuit._comm, target) as scratch:
        parallel.on_root(circuit._comm, lambda: write(scratch))


def draw(circuit: Circuit, path: str | PathLike[str] | None) -> str:
    require_extra()
    from qiskit import QuantumCircuit, QuantumRegister
    from qiskit.circuit import Gate

    names = [name for name, qubits in circuit.registers.items() if qubits]
    outline = QuantumCircuit(*(QuantumRegister(1, f"{name} ({len(circuit.registers[name])})") for name in names))

    def box(label: str, *registers: str) -> None:
        wires = [names.index(name) for name in registers if name in names]
        if wires:
            outline.append(Gate(label, len(wires), []), wires)

    box("prepare b", "layer", "space", "block")
    box("profile", "warp")
    box("QFT†", "warp")
    box(f"QSP, {2 * circuit._degree:,} queries", *(name for name in names if name != "flag"))
    box("QFT", "warp")
    used = {qubit for gate in circuit._parts["project_on_u"].gates for qubit in qubits_of(gate)}
    box("project on u", *(name for name in names if used & set(circuit.registers[name])))
    if circuit._rounds:
        box(f"amplify, {circuit._rounds:,} rounds", *names)
    if path is not None:
        figures.save(circuit._comm, path, (11, 5), lambda figure: outline.draw("mpl", ax=figure.subplots(), fold=-1))
    return str(outline.draw("text", fold=120))
