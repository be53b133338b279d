"""From flags to a registered method or solver. A flag is the argument of the same name."""

import inspect
from collections.abc import Callable, Collection, Mapping

from dolfrac.core.errors import InputError


def given(flags: object, *skip: str) -> dict[str, object]:
    """The fields of a group of flags that the user has set."""
    return {name: value for name, value in vars(flags).items() if value is not None and name not in skip}


def refuse(names: Collection[str], reason: str) -> None:
    """Refuse these flags, if there are any."""
    if names:
        flags = " and ".join(f"--{name.replace('_', '-')}" for name in names)
        raise InputError(f"{flags} {'has' if len(names) == 1 else 'have'} no effect {reason}")


class Choice[T]:
    """A flag, such as --solver, that names one of the registry's classes. Each is imported only when needed."""

    def __init__(self, flag: str, names: Collection[str], class_of: Callable[[str], type[T]]) -> None:
        self.flag, self.names, self.class_of = flag, names, class_of
        self.metavar = "|".join(names)

    def best_for(self, options: Collection[str]) -> str:
        """The first name whose class takes the most of these options."""
        return min(self.names, key=lambda name: len(self._unused(name, options)))

    def build(self, name: str | None, options: Mapping[str, object], default: str) -> T:
        """An object of the class with that name. Options that it does not take are refused."""
        from dolfrac.core import checks

        chosen = name or default
        checks.choice(self.flag, chosen, self.names)
        if unused := self._unused(chosen, options):
            other, them = self.best_for(options), "it" if len(unused) == 1 else "them"
            cure = f"{'Use' if name else 'Add'} {self.flag} {other}, or leave"
            cure = "Leave" if self._unused(other, options) else cure
            refuse(unused, f"on {self.flag} {chosen}. {cure} {them} out.")
        return self.class_of(chosen)(**options)

    def _unused(self, name: str, options: Collection[str]) -> list[str]:
        arguments = inspect.signature(self.class_of(name)).parameters
        return [option for option in options if option not in arguments]
