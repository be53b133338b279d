"""Checks of arguments and of sizes, with messages that name the cure."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from pathlib import Path

import psutil

from dolfrac.errors import InputError


def number(name: str, value: object, above: float = -math.inf, below: float = math.inf) -> float:
    """Return `value` as a float strictly between the two bounds."""
    if isinstance(value, Real) and not isinstance(value, bool) and above < float(value) < below:
        return float(value)
    if below < math.inf:
        wanted = f"a number strictly between {above:g} and {below:g}"
    else:
        wanted = f"a finite number above {above:g}" if above > -math.inf else "a finite number"
    raise InputError(f"{name} must be {wanted}, not {value!r}.")


def integer(name: str, value: object, least: int, most: float = math.inf) -> int:
    """Return `value` as an int between the two bounds, both included."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    wanted = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
    raise InputError(f"{name} must be a whole number {wanted}, not {value!r}.")


def suggestion(word: object, known: Collection[str]) -> str:
    """Return " Did you mean ...?" if one of `known` is close to `word`."""
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), lowered, n=1)
    return f" Did you mean {lowered[close[0]]!r}?" if close else ""


def choice(name: str, value: object, known: Collection[str]) -> None:
    """Refuse a value that is not among `known`."""
    if not isinstance(value, str) or value not in known:
        options = ", ".join(map(repr, known))
        raise InputError(f"{name} must be one of {options}, not {value!r}.{suggestion(value, known)}")


def memory() -> float:
    """Bytes of memory that this machine, or the container on it, has."""
    total = float(psutil.virtual_memory().total)
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(needed: float, what: str, cure: str, machines: int = 1) -> None:
    """Refuse, before it is allocated, what needs more than 80% of the memory of `machines` machines."""
    if needed > 0.8 * memory() * machines:
        raise InputError(
            f"{what} needs about {min(needed, 1e300) / 1e9:.3g} GB, "
            f"and the limit here is {0.8 * memory() * machines / 1e9:.3g} GB. {cure}"
        )
