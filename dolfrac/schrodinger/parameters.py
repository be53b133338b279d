"""Choosing T, L, R and Np, and naming the given ones that fall short."""

import math
from dataclasses import dataclass

from dolfrac.core import checks
from dolfrac.core.errors import InputError
from dolfrac.schrodinger.warp import Warp, reach, steepness

MAX_NP = 2**30
# With a given Np, L gives way before the spacing does: a short L spoils only the small, fast parts of x.
_COARSE_SPACING = 0.1
_MAX_RECOVERY = 300.0  # e^p must not overflow


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """What the user fixed; None is left to be chosen."""

    T: float | None = None
    L: float | None = None
    R: float | None = None
    Np: int | None = None
    recover_at: float | None = None
    profile: str = "erf"

    def __post_init__(self) -> None:
        checks.choice("profile", self.profile, ("erf", "exp"))
        for name in ("T", "L", "R"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), 0)
        if self.recover_at is not None:
            checks.number("recover_at", self.recover_at, -_MAX_RECOVERY, _MAX_RECOVERY)
        if self.Np is not None and checks.integer("Np", self.Np, 2).bit_count() != 1:
            raise InputError(f"Np counts the states of qubits, so it must be a power of two, not {self.Np}.")
        if self.R is not None and self._recovery >= self.R:
            raise InputError(f"x is recovered at p = {self._recovery:g}, so R = {self.R:g} must be larger than that.")

    @property
    def _recovery(self) -> float:
        return 1.0 if self.recover_at is None else float(self.recover_at)

    def _needs(self, bounds: tuple[float, float], tol: float, error: float) -> tuple[float, float, float, float]:
        """The T, L, R and spacing that each cost no more than `error`."""
        level = error * math.exp(-max(self._recovery, 0))
        depth = math.log(1 / level)
        T = math.log(1 / error) / bounds[0]
        L = bounds[1] * (self.T or T) + reach(self.profile, tol, level)
        # The spectrum of "erf" falls like exp(-(mu / 2a)^2); the kink of "exp" costs spacing^2.
        smooth = math.pi / (2 * steepness(tol) * math.sqrt(max(depth - 3, depth / 2)))
        return T, L, depth, smooth if self.profile == "erf" else 2 * math.sqrt(level)

    def _choose(self, bounds: tuple[float, float], tol: float, margin: float = 1) -> Warp:
        """Fill in what was left out, at an eighth of tol / margin each. The grid may be too large to emulate."""
        T, L, R, spacing = self._needs(bounds, tol, tol / 8 / margin)
        L, R = self.L or 1.05 * L + 1, self.R or max(R, self._recovery + 2)
        Np = self.Np or 2 ** max(1, math.ceil(math.log2((L + R) / spacing)))
        if self.Np and not self.L:
            L = min(L, max(Np * max(_COARSE_SPACING, 1.5 * spacing) - R, R))
        elif not self.L:  # spare points go into length, since a finer grid would raise the norm of H
            L = Np * spacing - R
        return Warp(float(self.T or T), float(L), float(R), int(Np), self._recovery, self.profile, tol)

    def _culprits(self, warp: Warp, bounds: tuple[float, float], tol: float) -> list[str]:
        """What is wrong with each given parameter that cannot meet `tol`."""
        T, L, R, spacing = self._needs(bounds, tol, tol / 2)
        found = []
        if self.T and self.T < T:
            found.append(f"T = {self.T:g} ends before the steady state, which needs T >= {T:.3g}")
        if self.L and L + warp.recovery_point > self.L + warp.R:
            found.append(f"L = {self.L:g} lets the wave wrap round, which L >= {L:.3g} prevents")
        if self.R and self.R < R:
            found.append(f"R = {self.R:g} cuts off the profile, which needs R >= {R:.3g}")
        if self.Np and self.Np < (count := ((self.L or L) + warp.R) / spacing):
            needed = math.ceil(math.log2(count))
            found.append(f"Np = {self.Np} does not resolve the wave, which needs Np >= 2^{needed}")
        if self.recover_at is not None and warp.recovery_point < 0.5:
            found.append(f"recover_at = {self.recover_at:g} is below 1/2, where the wave is not e^-p u")
        if self.recover_at is not None and math.exp(warp.recovery_point) * 1e-14 > tol:
            found.append(f"recover_at = {self.recover_at:g} multiplies rounding errors by e^p")
        return found


def check_size(warp: Warp, kappa: float) -> None:
    """Refuse a grid that is too large to emulate."""
    if warp.Np > MAX_NP:
        cure = "a coarser mesh or a looser tol" if warp.profile == "erf" else "profile='erf' or a looser tol"
        raise InputError(
            f"This run needs Np = 2^{warp.Np.bit_length() - 1} = {float(warp.Np):.1e} points in p, because kappa = "
            f"{kappa:.2e}; the limit is 2^{MAX_NP.bit_length() - 1}. Use a better conditioned system "
            f"(assembly='modes'), {cure}, or the classical solver."
        )


def check_recovery(warp: Warp) -> None:
    """Refuse a grid on which x cannot be recovered."""
    if warp.recovery_index >= warp.Np or warp.recovery_point > _MAX_RECOVERY:
        raise InputError(
            f"With Np = {warp.Np}, the grid has the spacing {warp.spacing:.3g} and no usable point between "
            f"recover_at = {warp.recover_at:g} and R = {warp.R:g}. Use a larger Np, or a smaller L."
        )
