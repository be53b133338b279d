"""The circuit engine: x from the amplitudes of the simulated circuit."""

import math
from typing import Any

import numpy as np

from dolfrac.circuits import inputs, signal
from dolfrac.circuits.gates import require_extra
from dolfrac.core import parallel
from dolfrac.core.parallel import Array
from dolfrac.schrodinger.algorithm import Circuit
from dolfrac.schrodinger.outcome import Outcome
from dolfrac.schrodinger.warp import Warp
from dolfrac.spaces.space import Values
from dolfrac.systems.system import LinearSystem


def evolve(system: LinearSystem, load: Values, warp: Warp, rounds: int, shots: int | None, seed: int | None) -> Outcome:
    """Rank 0 simulates. Collective."""
    require_extra()
    comm, rhs = system.comm, system.rhs(load)
    circuit = Circuit(inputs.of_system(system, load), warp, rounds, comm, warp.report())

    def simulate() -> tuple[Array, float, dict[str, Any], Array | None]:
        wave = circuit._wave(circuit._evolved)
        kept = ("qubits", "queries", "one_qubit_gates", "two_qubit_gates", "depth_at_most", "rounds")
        report = {name: circuit.report[name] for name in kept}
        report |= {"phase_error": circuit._rotations[1], "final_probability": float(circuit.probabilities().sum())}
        samples = circuit.sample(shots, seed) if shots else None
        if shots and samples is not None:
            report |= {"shots": shots, "successes": int(samples.sum())}
        return wave[0].real.ravel(), float(np.linalg.norm(wave) ** 2), report, samples

    amplitudes, success, report, samples = parallel.on_root(comm, simulate)
    # The state was normalised by the norms of the profile and of T b, which are known.
    scale = math.exp(warp.recovery_point) * warp.profile_norm() * warp.T * parallel.norm(comm, rhs)
    x = np.empty(system.size)
    x[system.permutation()] = scale / signal.AMPLITUDE * amplitudes
    start = sum(comm.allgather(len(rhs))[: comm.rank])
    return Outcome(x[start : start + len(rhs)], success, {"circuit": report}, circuit=circuit, samples=samples)
