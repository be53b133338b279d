"""The `Schrodinger` solver, and `schrodingerize` for any matrix."""

from dataclasses import dataclass
from typing import Any, ClassVar, cast

from mpi4py import MPI

import numpy as np

from dolfrac.classical.solver import Classical
from dolfrac.core import checks, parallel
from dolfrac.core.errors import ConvergenceError, InputError, warn
from dolfrac.schrodinger import lanczos_engine, slepc_engine
from dolfrac.schrodinger.emulation import Emulation
from dolfrac.schrodinger.matrices import as_system
from dolfrac.schrodinger.outcome import Outcome
from dolfrac.schrodinger.parameters import Parameters, check_recovery, check_size
from dolfrac.schrodinger.warp import Warp
from dolfrac.spaces.space import Values
from dolfrac.systems.solver import Result, SystemNeed, Workspace
from dolfrac.systems.system import LinearSystem


@dataclass(frozen=True, kw_only=True)
class Schrodinger(Parameters):
    """Emulates the quantum algorithm of arXiv:2505.01602, with all the errors of its discretisation.

    What is left out is chosen from `tol` and the spectrum. What is given is obeyed, with a warning if it
    spoils the result.

    Args:
        T: The time for which du/dt = -A u + b runs towards its steady state.
        L, R: The warped phase p lies in the periodic interval [-L, R).
        Np: The number of points in p, a power of two.
        recover_at: x is read at the first grid point p >= recover_at, by default 1.
        profile: The initial wave: "erf" is smooth; "exp" is e^-|p|, which needs far more points.
        engine: "lanczos" evolves the 2 x 2 blocks of A's eigenbasis in closed form. "slepc" evolves each
            Fourier mode by matrix exponentials, and "circuit" simulates the quantum circuit on Aer. These
            two are much slower, and give the same result.
        rounds: For the circuit: rounds of amplitude amplification.
        shots, seed: For the circuit: also measure its final state that often.
    """

    engine: str = "lanczos"
    rounds: int = 0
    shots: int | None = None
    seed: int | None = None

    name: ClassVar[str] = "schrodinger"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("engine", self.engine, ("lanczos", "slepc", "circuit"))
        for name, least in (("rounds", 0), ("shots", 1), ("seed", 0)):
            if getattr(self, name) is not None:
                checks.integer(name, getattr(self, name), least, 10**18)
        if self.engine != "circuit" and (self.rounds or self.shots):
            raise InputError("rounds and shots apply to engine='circuit'. Choose it, or leave them out.")
        if self.seed is not None and not self.shots:
            raise InputError("seed has no effect without shots. Give both, or neither.")

    @property
    def need(self) -> SystemNeed:
        return "matrix" if self.engine == "circuit" else "blocks"

    def solve(self, system: LinearSystem, load: Values, tol: float, workspace: Workspace) -> Result:
        comm, bounds, rhs = system.comm, checked_bounds(system), system.rhs(load)
        kappa = bounds[1] / bounds[0]
        reference = None
        # The error of u can exceed that of x, so the choice is checked and, if need be, made again.
        for margin in (1, 25):
            warp = self._choose(bounds, tol, margin)
            # A circuit has limits of its own, and the cost of a few sines does not grow with Np.
            if self.engine == "slepc" or (self.engine == "lanczos" and system.whole_size == system.size):
                check_size(warp, kappa)
            check_recovery(warp)
            outcome = self._evolve(system, load, warp, bounds)
            if reference is None:
                reference = Classical().solve(system, load, max(tol / 100, 1e-12), workspace).trace
            trace = system.trace(outcome.x)
            error = parallel.norm(comm, trace - reference) / (parallel.norm(comm, reference) or 1.0)
            culprits = self._culprits(warp, bounds, tol)
            if error <= tol / 2 or culprits or (self.T and self.L and self.R and self.Np):
                break

        warnings = outcome.warnings
        if not error <= tol:
            given = [name for name in ("T", "L", "R", "Np", "recover_at") if getattr(self, name) is not None]
            missed = f"The Schrödingerized solution is {error:.1e} from the classical one, which misses tol={tol:g}"
            if not given or not np.isfinite(error):
                raise ConvergenceError(f"{missed}. Rounding limits it at kappa = {kappa:.1e}: loosen tol.")
            reason = "; ".join(culprits) or f"leave {' and '.join(given)} to be chosen"
            warnings = (f"{missed}: {reason}.", *warnings)
        elif (stray := _stray_share(comm, rhs, warp, outcome)) > max(10 * tol, 1e-2):
            cure = "Use a larger L, and a larger Np if that is given"
            warnings = (
                f"x meets tol where it is recovered, but the wave wraps round into p > {warp.recover_at:g}. So "
                f"{stray:.0%} of success_probability, and of a measured state, is not the solution. {cure}.",
                *warnings,
            )
        report = {
            **warp.report(),
            "engine": self.engine,
            "qubits": (system.whole_size - 1).bit_length() + 1 + (warp.Np - 1).bit_length(),
            "kappa": kappa,
            "success_probability": outcome.success_probability,
            "error_vs_classical": error,
            **outcome.report,
        }
        emulation = Emulation(system, rhs, warp, outcome, report, warnings)
        return Result(trace, lambda: outcome.x, {"schrodinger": report}, warnings, emulation)

    def _evolve(self, system: LinearSystem, load: Values, warp: Warp, bounds: tuple[float, float]) -> Outcome:
        rhs = system.rhs(load)
        if parallel.norm(system.comm, rhs) == 0:
            return Outcome(np.zeros_like(rhs), 0.0)
        if self.engine == "circuit":
            from dolfrac.schrodinger import circuit_engine

            return circuit_engine.evolve(system, load, warp, self.rounds, self.shots, self.seed)
        return (lanczos_engine if self.engine == "lanczos" else slepc_engine).evolve(system, rhs, warp, bounds)


def _stray_share(comm: parallel.Comm, rhs: parallel.Array, warp: Warp, outcome: Outcome) -> float:
    """The part of a successful state that is not e^-p x. x is read at one p, but a measurement takes them all."""
    if not outcome.success_probability:
        return 0.0
    gain = parallel.norm(comm, outcome.x) / parallel.norm(comm, rhs)
    return 1 - warp.measured_share() * (gain / warp.T) ** 2 / outcome.success_probability


def checked_bounds(system: LinearSystem) -> tuple[float, float]:
    low, high = system.comm.bcast(system.bounds())
    if not low > (0 if system.kronecker else 1e-15 * abs(high)):
        raise InputError(
            "A is not positive definite, or is singular to rounding: its smallest eigenvalue is at most "
            f"{low:.2g}, and its largest is {high:.2g}. Give a symmetric positive definite matrix; "
            "for an extension, use assembly='modes'."
        )
    return low, high


def schrodingerize(
    A: Any, b: Any, *, tol: float = 1e-6, comm: parallel.Comm = MPI.COMM_WORLD, **options: Any
) -> Emulation:
    """Solve A x = b by Schrödingerization. Collective.

    Args:
        A: A real symmetric positive definite matrix: NumPy or SciPy, the same on every rank, or PETSc.
        b: A vector: NumPy, the same on every rank, or PETSc.
        tol: Bounds the relative error of x.
        comm: The ranks that share the work. A PETSc matrix brings its own.
        options: The arguments of `Schrodinger`.
    """
    solver, tol = Schrodinger(**options), checks.number("tol", tol, 0, 1)
    system, rhs = as_system(A, b, comm)
    with parallel.computation(system.comm):
        result = solver.solve(system, rhs, tol, Workspace())
    emulation = cast(Emulation, result.run)
    _ = emulation.x  # gathered now, so that one rank alone may look at it
    warn(result.warnings)
    return emulation
