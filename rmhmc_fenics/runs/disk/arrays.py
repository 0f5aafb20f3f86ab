"""The Zarr arrays of a run. Nothing here is collective."""

import math
import warnings
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr

from rmhmc_fenics.core.layout import even_share
from rmhmc_fenics.runs.disk.files import reading, replacing
from rmhmc_fenics.runs.draws.variables import FAILURE_KINDS, LP, dimensions

_NUMBERS_PER_CHUNK = 2**18  # 2 MB: fewer files against more to rewrite at each checkpoint
_DRAWS_PER_CHUNK = 1024  # the same trade, for variables of a few numbers
_DOFS_PER_CHUNK = 4096  # fewer files against more to read for a field's values at a few points


class _DurableStore(zarr.storage.LocalStore):
    """Zarr's own store does not wait for the disk, so a node's crash could empty a full chunk."""

    async def set(self, key: str, value: Any) -> None:
        self.set_sync(key, value)

    def set_sync(self, key: str, value: Any) -> None:
        with replacing(self.root / key) as file:
            file.write(value.to_bytes())


class Arrays:
    """The arrays of a stored run, each opened once. They serve as the run's `Variables`."""

    def __init__(self, path: Path, mode: str = "r") -> None:
        self._path = path
        self._store = _DurableStore(path, read_only=mode == "r")
        with self._reading():
            self.root = zarr.open_group(
                self._store, mode=mode, zarr_format=2, use_consolidated=False
            )
        self._open: dict[str, Any] = {}

    @property
    def names(self) -> list[str]:
        """The names of the variables by chain and draw."""
        return self.root.attrs["variables"]

    def __getitem__(self, name: str) -> Any:
        if name not in self._open:
            with self._reading():
                self._open[name] = self.root[name]
        return self._open[name]

    def create_variable(
        self, name: str, one: np.ndarray, chains: int, dofs: tuple[int, int] | None
    ) -> None:
        """Create an array by chain and draw for values like `one`, as yet with no room for draws.

        For a field, `dofs` is its size and the number of ranks that write it.
        """
        shape, chunk = one.shape, one.shape
        if dofs is not None:
            shape, chunk = (dofs[0],), (min(math.ceil(dofs[0] / dofs[1]), _DOFS_PER_CHUNK),)
        rows = min(max(_NUMBERS_PER_CHUNK // math.prod(chunk), 1), _DRAWS_PER_CHUNK)
        names = ["chain", "draw", *dimensions(name, len(shape), self.root.attrs["fields"])]
        self._create(name, (chains, 0, *shape), (1, rows, *chunk), one.dtype, names)
        group = name.split("/")[0]
        self.put(f"{group}/chain", np.arange(chains), ["chain"])
        if name == "sample_stats/failures":
            self.put(f"{group}/failure", np.array(FAILURE_KINDS), ["failure"])

    def put(self, name: str, values: np.ndarray, names: list[str] | None = None) -> None:
        """Store a whole array, unless it is there."""
        if name not in self._open:
            self.create_constant(name, values.shape, values.dtype, names)[...] = values

    def create_constant(
        self, name: str, shape: tuple[int, ...], dtype: np.dtype, names: list[str] | None = None
    ) -> Any:
        """Create an array that is not by draw, as yet without values."""
        chunks = tuple(min(max(size, 1), _NUMBERS_PER_CHUNK) for size in shape)
        names = names or dimensions(name, len(shape), self.root.attrs["fields"])
        return self._create(name, shape, chunks, dtype, names)

    def make_room(self, draws: int) -> None:
        """Lengthen the arrays. Cut short at any point, this is finished by calling it again."""
        if self.root.attrs["settings"]["draws"] >= draws:
            return
        length = max(draws, *(self[name].shape[1] for name in self.names))
        for group in {name.split("/")[0] for name in self.names}:
            if f"{group}/draw" not in self.root:
                self._create(f"{group}/draw", (0,), (_NUMBERS_PER_CHUNK,), np.dtype(int), ["draw"])
            self[f"{group}/draw"].resize((length,))
            for first in range(0, length, _NUMBERS_PER_CHUNK):
                numbers = np.arange(first, min(first + _NUMBERS_PER_CHUNK, length))
                self[f"{group}/draw"][first : numbers[-1] + 1] = numbers
        for name in self.names:
            self[name].resize((self[name].shape[0], length, *self[name].shape[2:]))
        self._consolidate()
        self.set_attribute("settings", self.root.attrs["settings"] | {"draws": length})

    def set_attribute(self, name: str, value: object) -> None:
        """Set one attribute of the run's root, and leave the others as they are."""
        if self.root.attrs.get(name) != value:
            self.root.attrs[name] = value
            self._consolidate()

    def completed(self) -> list[int]:
        """Count the draws of each chain that are wholly written."""
        chains, room = self[LP].shape
        counts = np.zeros(chains, dtype=int)
        # There may be far more room than draws, so it is read no farther than they go.
        for first in range(0, room, _NUMBERS_PER_CHUNK):
            if not (goes_on := counts == first).any():
                break
            written = np.isfinite(
                self.read(LP, slice(None), slice(first, first + _NUMBERS_PER_CHUNK))
            )
            counts += goes_on * np.logical_and.accumulate(written, axis=1).sum(axis=1)
        return counts.tolist()

    def read(self, name: str, *index: int | slice) -> np.ndarray:
        """Read a part of an array, or without an index all of it."""
        with self._reading():
            return self[name][*index, ...]

    def piece(self, name: str, rank: int, ranks: int, axis: int = 0) -> np.ndarray:
        """Read a rank's `even_share` of one axis."""
        own = even_share(self[name].shape[axis], rank, ranks)
        return self.read(name, *[slice(None)] * axis, slice(own.start, own.stop))

    def read_field(
        self, name: str, chain: int, draws: slice, first: int, columns: np.ndarray
    ) -> np.ndarray:
        if not len(columns):
            return np.empty((draws.stop - draws.start, 0))
        wanted: Any = columns + first
        if wanted[-1] - wanted[0] == len(wanted) - 1:
            wanted = slice(wanted[0], wanted[-1] + 1)
        values, field = np.empty((draws.stop - draws.start, len(columns))), self[name]
        with self._reading():
            # Zarr holds every chunk of one request in memory at once.
            for done in range(0, len(values), field.chunks[1]):
                part, row = values[done : done + field.chunks[1]], draws.start + done
                part[:] = field.oindex[chain, row : row + len(part), wanted]
            if np.isnan(values).any():
                raise ValueError("a chunk of the field is missing")
        return values

    def _consolidate(self) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # the checkpoints
            zarr.consolidate_metadata(self._store, zarr_format=2)

    def _reading(self) -> Any:
        return reading(f"The run at {self._path}")

    def _create(self, name: str, shape: tuple, chunks: tuple, dtype: np.dtype, names: list) -> Any:
        self._open[name] = self.root.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            # xarray would turn an integer that equals the fill value into NaN.
            fill_value=np.nan if dtype.kind == "f" else None,
            compressors=numcodecs.Zstd(level=1, checksum=True),
            attributes={"_ARRAY_DIMENSIONS": names},
            config={"write_empty_chunks": True},
        )
        return self._open[name]
