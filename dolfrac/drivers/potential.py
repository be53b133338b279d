"""Solving L^s u + V u = f, for one potential V and many loads."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dolfrac.core import linalg, parallel
from dolfrac.core.errors import ConvergenceError, InputError
from dolfrac.core.parallel import Array
from dolfrac.drivers.prepared import PreparedOperator
from dolfrac.spaces.potential import Potential
from dolfrac.systems.eigenpairs import ground_state, scattered
from dolfrac.systems.preconditioners import fractional_inverse

_TIGHTEST = 1e-11  # rounding keeps the methods from much more
_CONTRAST = 100.0  # if L^s + V varies by more than this factor, no constant can stand for V in the preconditioner
_POLE_RATIO = 50.0
_PASSES = 6


class WithPotential:
    """L^s + V, set up once. An indefinite one is refused. All is collective.

    Args:
        operator: L^s. Its `tol` holds for the sum too.
        tightened: Gives L^s on the same space for a smaller `tol`, which a nearly singular sum needs.
    """

    def __init__(
        self, operator: PreparedOperator, potential: Potential, tightened: Callable[[float], PreparedOperator]
    ) -> None:
        self.potential, self._operator, self._space, self._tol = potential, operator, operator.space, operator.tol
        self._amplification = 1.0  # the factor by which a relative error of L^s grows in u
        self._warnings: tuple[str, ...] = ()
        self._scale = self._space.spectrum()[0] ** operator.discrete.s  # about the lowest eigenvalue of L^s
        is_shift = potential.low == potential.high >= 0
        self._system = operator.discrete.shifted(potential.low) if is_shift else None
        if self._system is None:
            self._mass, self._weighted = map(linalg.multiplier, (self._space.mass, potential.matrix()))
            self._inverse = self._rough_inverse(0.0)
            if potential.low < 0:
                self._require_definite(tightened)

    def solve(self, load: Array) -> tuple[Array, tuple[str, ...]]:
        """The u whose form is `load`, and what may keep it from `tol`."""
        values, error = (self._operator.invert(self._system)(load), 0.0) if self._system else self._refined(load)
        discrete = self._operator.discrete
        lift = 1 + max(self.potential.low, 0) / self._scale  # by which the potential damps the rounding of L^s
        rounded = error > self._tol or discrete.rounding_warnings(values, 2 * self._tol * lift / self._amplification)
        if rounded and not self._warnings:
            return values, ("With this potential, rounding may keep u from tol. Use a coarser mesh, or a looser tol.",)
        return values, self._warnings

    def form(self, values: Array) -> Array:
        """The load of L^s u + V u."""
        return self._operator.precise.form(values) + self._weighted(values)

    def _rough_inverse(self, lift: float) -> linalg.Map:
        """About the inverse of L^s + max(V + lift, 0)."""
        space, discrete = self._space, self._operator.discrete
        low, high = (max(end + lift, 0) + self._scale for end in (self.potential.low, self.potential.high))
        if high <= _CONTRAST * low:
            constant = max(math.sqrt(low) * math.sqrt(high) - self._scale, 0) if high > low else low - self._scale
            if system := discrete.shifted(constant):
                return self._operator.precise.invert(system)
            return fractional_inverse(space, discrete.s, constant)
        # L^-s is about a sum of inverses of (K + p M) p^(s - 1), one for each scale p. Each of them takes V.
        weighted, spectrum = self.potential.matrix(lambda values: (values + lift).clip(0)), space.spectrum()
        poles = np.geomspace(*spectrum, 2 + int(math.log(spectrum[1] / spectrum[0], _POLE_RATIO)))
        terms = [
            linalg.factorised(linalg.combiner(space.combined(1, pole), weighted)(pole ** (discrete.s - 1), 1))
            for pole in poles
        ]
        return lambda load: np.sum([solve(load) for solve in terms], axis=0)

    def _require_definite(self, tightened: Callable[[float], PreparedOperator]) -> None:
        """Find the lowest eigenvalue, and make L^s as accurate as its nearness to 0 demands."""
        comm, own_warnings = self._space.comm, self._operator.discrete.warnings
        wells = linalg.multiplier(self.potential.matrix(lambda values: values.clip(max=0) / self.potential.low))
        starts = [self._inverse(weigh(scattered(self._space, 0))) for weigh in (self._mass, wells)]
        vector = np.sum([start / (parallel.norm(comm, start) or 1) for start in starts], axis=0)
        while True:
            lowest, vector = self._lowest(vector)
            depth, tol = -self.potential.low * parallel.dot(comm, vector, wells(vector)), self._operator.tol
            # L^s + max(V, 0) is at most 1 - min(V) / lowest times L^s + V. The operator has a factor 2 to spare.
            needed = 2 * self._tol / (1 - self.potential.low / lowest) if lowest > 0 else tol / 1000
            if lowest < -100 * tol * depth or needed >= tol or tol <= _TIGHTEST:
                break
            try:
                self._operator = tightened(max(10.0 ** math.floor(math.log10(needed)), _TIGHTEST))
            except ConvergenceError:
                break
        if lowest <= tol * depth:
            state, value = ("indefinite", lowest) if lowest < -tol * depth else ("singular", 0)
            raise InputError(
                f"The potential makes the problem {state}: the lowest eigenvalue of L^s + potential is "
                f"{value:.6g}, and it must be positive. Raise the potential by more than {abs(value):.6g}."
            )
        self._amplification = 1 + depth / lowest
        if tol * self._amplification > 4 * self._tol or (self._operator.discrete.warnings and not own_warnings):
            self._warnings = (
                f"The potential makes the problem nearly singular: its lowest eigenvalue is {lowest:.3g}. Errors "
                f"grow by a factor of {self._amplification:.0e}, so u may miss tol. Raise it, or loosen tol.",
            )

    def _lowest(self, start: Array) -> tuple[float, Array]:
        inverse, floor = self._inverse, max(1e-4, self._operator.precise.tol) * self._scale
        for steps in (30, 100, 1000):
            lowest, start, converged = ground_state(self._space, self.form, inverse, start, floor, steps)
            if converged:
                return lowest, start
            if lowest < -self._scale:  # a deep well needs a preconditioner of its own
                inverse = self._rough_inverse(-lowest)
        if lowest > 0:
            raise ConvergenceError("It is unclear whether the potential leaves the problem definite. Raise it.")
        return lowest, start

    def _refined(self, load: Array) -> tuple[Array, float]:
        """Correct u by its true residual until that changes little. Also return the last relative change."""
        comm, scale = self._space.comm, parallel.norm(self._space.comm, load)
        if not scale:
            return np.zeros_like(load), 0.0
        weights, load = np.sqrt(linalg.diagonal(self._space.mass)), load / scale
        values, change = self._conjugate_gradients(load, self._tol / 20), math.inf
        for _ in range(_PASSES):
            correction = self._conjugate_gradients(load - self.form(values), 1e-2 / self._amplification**0.5)
            values += correction
            before, change = change, parallel.norm(comm, weights * correction) / parallel.norm(comm, weights * values)
            if change <= self._tol / 2 or change > before / 2:
                break
        return scale * values, change

    def _conjugate_gradients(self, load: Array, rtol: float) -> Array:
        matrix = linalg.shell(self._space.comm, len(load), self.form)
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=rtol, atol=0.0, divtol=1e30, max_it=2000)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(linalg.Callback(self._inverse))
        solution = matrix.createVecRight()
        ksp.solve(linalg.vector(matrix, load), solution)
        reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
        ksp.destroy()
        matrix.destroy()
        if reason <= 0:
            raise ConvergenceError(
                f"Conjugate gradients broke down with this potential after {iterations} iterations. "
                "Raise it where it is negative, or loosen tol."
            )
        return linalg.values_of(solution)
