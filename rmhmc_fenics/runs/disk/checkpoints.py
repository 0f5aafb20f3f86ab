"""Snapshots on disk. Replacing the manifest is what commits one."""

import json
import shutil
import zipfile
import zlib
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np

from rmhmc_fenics.core.layout import Layout
from rmhmc_fenics.core.parallel import on_root, together
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.runs.disk.files import reading, replacing, writing

_MANIFEST = "manifest.json"
_BYTES_AT_ONCE = 2**20  # bounds the memory for reading past other ranks' columns


class Checkpoint:
    """A checkpoint's folder, with a snapshot for each layout. All methods are collective."""

    def __init__(self, run: Path, name: str, layouts: Sequence[Layout]) -> None:
        self._run, self._folder, self._layouts = run, run / "checkpoints" / name, layouts
        self._comm = layouts[0].comm

    def save(self, states: Sequence[Snapshot]) -> None:
        """Write beside the last checkpoint, commit, and only then remove that one."""
        earlier = on_root(self._comm, self._manifest)
        turn = 0 if earlier is None else earlier["turn"] + 1
        parts = []
        with together(self._comm), writing(self._run):
            for index, (state, layout) in enumerate(zip(states, self._layouts, strict=True)):
                stem = f"{turn}-{index}"
                self._write(f"{stem}-{self._comm.rank}.npz", state.spread)
                if self._comm.rank == 0:
                    self._write(f"{stem}-shared.npz", state.shared)
                parts.append({"facts": state.facts, "bounds": layout.bounds.tolist()})
        on_root(self._comm, lambda: self._commit({"turn": turn, "parts": parts}))

    def load(self) -> Any:
        """Return a snapshot for each layout, or None if there is no checkpoint."""
        manifest = on_root(self._comm, self._manifest)
        if manifest is None:
            return None
        with together(self._comm), self._reading():
            return tuple(
                self._snapshot(f"{manifest['turn']}-{index}", manifest["parts"][index], layout)
                for index, layout in enumerate(self._layouts)
            )

    def remove(self) -> None:
        """Delete the folder, if there is one."""
        on_root(self._comm, lambda: shutil.rmtree(self._folder, ignore_errors=True))

    def _reading(self) -> Any:
        advice = (
            " The stored draws can still be read with load(). To go on, delete that folder and run "
            "the same call again, which computes it anew."
        )
        return reading(f"The checkpoint {self._folder}", advice)

    def _write(self, name: str, arrays: dict[str, Any]) -> None:
        with replacing(self._folder / name) as file:
            np.savez(file, **arrays)

    def _commit(self, content: dict[str, Any]) -> None:
        with writing(self._run):
            with replacing(self._folder / _MANIFEST) as file:
                file.write(json.dumps({"crc32": _checksum(content), "content": content}).encode())
            for stale in self._folder.iterdir():
                if not stale.name.startswith((_MANIFEST, f"{content['turn']}-")):
                    stale.unlink()

    def _manifest(self) -> dict[str, Any] | None:
        if not (self._folder / _MANIFEST).exists():
            return None
        with self._reading():
            manifest = json.loads((self._folder / _MANIFEST).read_text())
            if manifest["crc32"] != _checksum(manifest["content"]):
                raise ValueError("the manifest's checksum is wrong")
        return manifest["content"]

    def _snapshot(self, stem: str, part: dict[str, Any], layout: Layout) -> Snapshot:
        spread: dict[str, np.ndarray] = {}
        for rank, (first, last) in enumerate(pairwise(part["bounds"])):
            start, stop = max(first, layout.start), min(last, layout.stop)
            # A rank with no columns still needs the number of rows.
            if start >= stop and (rank or layout.local_size):
                continue
            with zipfile.ZipFile(self._folder / f"{stem}-{rank}.npz") as archive:
                for member in archive.namelist():
                    with archive.open(member) as file:
                        np.lib.format.read_magic(file)
                        shape, by_column, kind = np.lib.format.read_array_header_1_0(file)
                        name = member.removesuffix(".npy")
                        if name not in spread:
                            spread[name] = np.empty((shape[0], layout.local_size), kind)
                        if start < stop:
                            own = spread[name][:, start - layout.start : stop - layout.start]
                            _read_columns(file, own, start - first, last - stop, by_column)
        with np.load(self._folder / f"{stem}-shared.npz", allow_pickle=False) as shared:
            return Snapshot(part["facts"], dict(shared), spread)


def _read_columns(
    file: IO[bytes], own: np.ndarray, before: int, after: int, by_column: bool
) -> None:
    """Fill `own` from an array that has more columns. They are read too, for the checksum."""

    def skip(numbers: int) -> None:
        for left in range(numbers * own.itemsize, 0, -_BYTES_AT_ONCE):
            file.read(min(left, _BYTES_AT_ONCE))

    # An array that is stored by column is read as one long row.
    for row in [own.T] if by_column else own:
        height = len(own) if by_column else 1
        skip(before * height)
        row[...] = np.frombuffer(file.read(row.nbytes), own.dtype).reshape(row.shape)
        skip(after * height)


def _checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content).encode())
