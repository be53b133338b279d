"""Writing files so that a failed run leaves earlier ones whole."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from dolfrac import parallel
from dolfrac.errors import DolfracError, InputError
from dolfrac.parallel import Comm


def writable(comm: Comm, path: str | PathLike[str], endings: Collection[str], keep: Collection[Path] = ()) -> Path:
    """Check, without touching it, that `path` can be written and is none of the inputs `keep`. Collective."""

    def check() -> Path:
        target = Path(os.path.realpath(Path(path).expanduser()))
        ending = target.suffix.lower()
        if ending not in endings:
            raise InputError(f"Cannot write '{path}': its ending must be one of {', '.join(endings)}.")
        for file in (target, target.with_suffix(".h5")) if ending == ".xdmf" else (target,):
            if file in keep:
                raise InputError(f"Writing '{path}' would overwrite the input '{file.name}'. Choose another name.")
            if os.path.isdir(file) and not (ending == ".bp" and (file / "md.idx").exists()):
                raise InputError(f"Cannot write '{file}': it is a folder. Give the name of a file.")
            if os.path.exists(file) and not os.access(file, os.W_OK):
                raise InputError(f"Cannot write '{file}': it is read-only. Choose another name.")
        if ending == ".xdmf" and ":" in target.name:
            raise InputError(f"Cannot write '{path}': XDMF readers fail on a colon in the name. Leave it out.")
        try:
            with tempfile.TemporaryDirectory(prefix=".dolfrac-", dir=target.parent) as folder:
                (Path(folder) / target.name).touch()
        except OSError as error:
            raise InputError(
                f"Cannot write '{path}': {error.strerror}. Create the folder, or choose another path."
            ) from None
        return target

    return parallel.on_root(comm, check)


@contextmanager
def staged(comm: Comm, target: Path) -> Iterator[Path]:
    """Yield a path like `target` in a scratch folder; on success, move all that is there beside `target`."""
    folder = Path(parallel.on_root(comm, lambda: tempfile.mkdtemp(prefix=".dolfrac-", dir=target.parent)))
    try:
        yield folder / target.name
        comm.Barrier()
        parallel.on_root(comm, lambda: _publish(folder, target))
    except DolfracError:
        raise
    except (OSError, RuntimeError) as error:  # DOLFINx raises the second when HDF5 fails
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write '{target}': {reason}. Is the disk full? Choose another place.") from error
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


def _publish(folder: Path, target: Path) -> None:
    with _uninterrupted():
        for file in sorted(folder.iterdir(), key=lambda file: file.name == target.name):  # the index comes last
            place = target.parent / file.name
            if file.is_dir() and place.exists():
                place.rename(folder / ".replaced")
            file.replace(place)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM, so that a file and its data are replaced together."""
    held: list[int] = []
    kinds = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {kind: handler for kind in kinds if (handler := signal.getsignal(kind)) is not None}
    for kind in handlers:
        signal.signal(kind, lambda number, _: held.append(number))
    try:
        yield
    finally:
        for kind, handler in handlers.items():
            signal.signal(kind, handler)
        for number in held:
            signal.raise_signal(number)
