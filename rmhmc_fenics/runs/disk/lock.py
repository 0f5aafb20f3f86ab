"""Claiming a folder for one writer, without touching a folder that is not a run."""

import fcntl
import shutil
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path

from rmhmc_fenics.core.errors import StorageError
from rmhmc_fenics.runs.disk.description import read_description

_LOCK = "writer.lock"
_UNFINISHED = "being-created"


def claim(path: Path, held: ExitStack) -> bool:
    """Lock the folder until `held` closes or the process dies. Returns whether a run is there."""
    if path.exists() and not _is_blank(path):
        read_description(path)
    path.mkdir(parents=True, exist_ok=True)
    lock = held.enter_context((path / _LOCK).open("a"))
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise StorageError(
            f"The run at {path} is being written by another process. Wait for it, or choose "
            "another path. (Groups of one MPI job share a run through `comm`.)"
        ) from None
    except OSError:
        message = f"{path} cannot be locked: make sure that no other job writes to it."
        warnings.warn(message, stacklevel=1)
    if not _is_blank(path):
        return True
    (path / _UNFINISHED).touch()
    for entry in path.iterdir():
        if entry.name not in (_LOCK, _UNFINISHED):
            (shutil.rmtree if entry.is_dir() else Path.unlink)(entry)
    return False


def abandon(path: Path) -> None:
    """Remove a folder that was claimed for a new run, and holds nothing of it yet."""
    with suppress(OSError):
        for name in (_UNFINISHED, _LOCK):
            (path / name).unlink()
        path.rmdir()


def mark_created(path: Path) -> None:
    """Mark the folder as a run, which is never cleared from then on."""
    (path / _UNFINISHED).unlink()


def require_created(path: Path) -> None:
    """Refuse to read a run whose creation was cut short."""
    if path.is_dir() and (path / _UNFINISHED).exists():
        raise StorageError(f"The run at {path} was not created completely, and holds no draws yet.")


def _is_blank(path: Path) -> bool:
    """Say whether a folder is empty, or is one in which creating a run was cut short."""
    if not path.is_dir():
        return False
    names = {entry.name for entry in path.iterdir()}
    return names <= {_LOCK} or names >= {_LOCK, _UNFINISHED}
