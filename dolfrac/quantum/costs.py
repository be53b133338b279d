"""What a quantum run of one discretisation would cost, from its real spectrum and its real circuit."""

import math
from typing import Any

import numpy as np

from dolfrac.circuits import inputs, signal
from dolfrac.circuits.gates import missing_packages
from dolfrac.classical.solver import Classical
from dolfrac.core import parallel
from dolfrac.core.errors import ConvergenceError, InputError
from dolfrac.core.parallel import Array
from dolfrac.model.discretization import Discretization
from dolfrac.schrodinger.algorithm import Circuit
from dolfrac.schrodinger.parameters import check_recovery
from dolfrac.schrodinger.solver import Schrodinger, checked_bounds
from dolfrac.spaces.separable_space import Products, SeparableSpace
from dolfrac.systems.kronecker import Kronecker
from dolfrac.systems.solver import Workspace
from dolfrac.systems.system import LinearSystem


def costs(discretization: Discretization, solver: Schrodinger, tol: float, gates: bool = True) -> dict[str, Any]:
    """Probabilities assume that the parameters resolve the wave, as chosen ones do. Collective."""
    system, load, gridless = discretization.system, discretization.load, discretization.space.gridless
    low, high = bounds = checked_bounds(system)
    warp = solver._choose(bounds, tol)
    check_recovery(warp)
    gain, trace = (
        _separable_norms(gridless, system.kronecker, load) if gridless and system.kronecker else _norms(system, load)
    )
    # At p >= recover_at the wave is e^-p (x, T b), and the state began as the profile times (0, T b).
    ratio = (gain / warp.T) ** 2
    chances = {"p": warp.measured_share() * (1 + ratio), "block": ratio / (1 + ratio), "trace": trace}
    total = math.prod(chances.values())
    rounds = max(0, round(math.pi / (4 * math.asin(math.sqrt(total))) - 0.5))

    circuit = None
    if system.kronecker or inputs.is_small(system):
        circuit = Circuit(inputs.of_system(system, load, leading_term=True), warp, rounds, system.comm, {})
    alpha = circuit._inputs.A.alpha if circuit else high
    per_run = circuit._degree if circuit else signal.degree(math.pi / warp.spacing * (alpha * warp.T + 0.5) + 0.5)
    counts = circuit._counts[0] if circuit and gates and not missing_packages() else None
    return {
        "unknowns": system.size,
        "kappa": high / low,
        "alpha": alpha,
        **warp.report(),
        "qubits": (system.size - 1).bit_length() + 1 + (warp.Np - 1).bit_length(),
        "logical_qubits": circuit and circuit._width,
        "success_probability": chances["p"] * chances["block"],
        "probabilities": chances | {"total": total},
        "rounds": rounds,
        "queries_per_run": 2 * per_run,
        "queries": 2 * per_run * (2 * rounds + 1),
        "one_qubit_gates": counts and counts.one_qubit,
        "two_qubit_gates": counts and counts.two_qubit,
        "warnings": solver._culprits(warp, bounds, tol),
    }


def _no_state() -> InputError:
    return InputError("f is 0, which is no quantum state. Give another f.")


def _norms(system: LinearSystem, load: Array) -> tuple[float, float]:
    """|x| / |b|, and the probability that the projection on u succeeds."""
    comm, result = system.comm, Classical().solve(system, load, 1e-7, Workspace())
    x, u, b = (parallel.norm(comm, values) for values in (result.coefficients(), result.trace, system.rhs(load)))
    if not b:
        raise _no_state()
    return x / b, (u / x / parallel.max_over_ranks(comm, np.linalg.norm(system.readout(), axis=1))) ** 2


def _separable_norms(space: SeparableSpace, structure: Kronecker, load: Products) -> tuple[float, float]:
    low, high = space.spectrum()
    eigenvalues = np.geomspace(low, high, 40 + int(12 * math.log(high / low)))
    scale = np.linalg.norm(structure.source)
    solutions = np.array([structure.solve(eigenvalue, structure.source / scale) for eigenvalue in eigenvalues])
    size = np.abs(solutions).max()
    f = space.unweighted(load)

    def mean(values: Array) -> float:
        return space.mean(f, f.filtered(*_exponential_sum(eigenvalues, values)))

    b = space.mean(load, load)
    if not b > 0:
        raise _no_state()
    x = mean(((solutions / size) ** 2).sum(axis=1))
    u = mean((solutions / size @ structure.readout) ** 2) / float(structure.readout @ structure.readout)
    if not math.isfinite(x / b):
        raise InputError("These figures are beyond the range of floating point. Use fewer dimensions.")
    return float(size * math.sqrt(x / b)), u / x


def _exponential_sum(samples: Array, values: Array) -> tuple[Array, Array]:
    """Times and weights of a sum of exp(-t lam) that fits positive, smooth values."""
    times = np.r_[0, np.exp(np.arange(math.log(0.02 / samples[-1]), math.log(20 / samples[0]), 0.45))]
    design = np.exp(-np.outer(samples, times)) / values[:, None]
    scales = np.linalg.norm(design, axis=0)
    weights = np.linalg.lstsq(design / scales, np.ones(len(samples)), rcond=1e-11)[0] / scales
    if not np.abs(design @ weights - 1).max() < 1e-2:
        raise ConvergenceError("Rounding spoils the norms of this system. Use fewer layers, or a smaller gamma.")
    return times, weights
