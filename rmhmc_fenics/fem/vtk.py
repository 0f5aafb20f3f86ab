"""Writing Functions for ParaView."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

from dolfinx import fem, io

from rmhmc_fenics.core.errors import StorageError
from rmhmc_fenics.core.parallel import on_root, together
from rmhmc_fenics.core.shared_folder import require_shared

_END = b"</VTKFile>"


def write_pvd(
    comm: MPI.Intracomm, path: str | os.PathLike, steps: Iterable[tuple[float, list[fem.Function]]]
) -> None:
    """Write a data set for each time. Collective.

    Raises:
        StorageError: If a file is cut short. DOLFINx itself ignores a failed write.
    """
    file = Path(path).expanduser()
    if file.suffix != ".pvd":
        raise ValueError(f"A file for ParaView must end in .pvd, got {file}")
    on_root(comm, lambda: file.parent.mkdir(parents=True, exist_ok=True))
    require_shared(comm, file.parent)
    on_root(comm, file.touch)
    with together(comm):
        try:
            with io.VTKFile(comm, file, "w") as output:
                for time, functions in steps:
                    output.write_function(functions, time)
        except RuntimeError as error:
            if "Could not write" not in str(error):
                raise
            raise StorageError(f"Cannot write {file}. Is the disk full?") from None
    if broken := on_root(comm, lambda: next(_cut_short(file), None)):
        raise StorageError(f"Cannot write {file}: {broken} is cut short. Is the disk full?")


def _cut_short(file: Path) -> Iterator[Path]:
    """This file if it is not whole, or else those that it refers to and that are not."""
    try:
        with file.open("rb") as stream:
            stream.seek(max(file.stat().st_size - 2 * len(_END), 0))
            is_whole = _END in stream.read()
    except OSError:
        is_whole = False
    if not is_whole:
        yield file
    elif file.suffix != ".vtu":
        for entry in ElementTree.parse(file).iter():
            if name := entry.get("file") or entry.get("Source"):
                yield from _cut_short(file.parent / name)
