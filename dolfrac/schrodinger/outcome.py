"""What an engine returns."""

from dataclasses import dataclass, field
from typing import Any

from dolfrac.core.parallel import Array


@dataclass(frozen=True)
class Outcome:
    """This rank's part of the recovered vector, and the chance of measuring the first block and p >= recover_at."""

    x: Array
    success_probability: float
    report: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    circuit: Any = None
    samples: Array | None = None
