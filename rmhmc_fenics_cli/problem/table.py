"""The tables of a TOML file, whose mistakes are told by the key's whole name."""

import datetime
import difflib
import math
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rmhmc_fenics.files.text import read_text, require_size
from rmhmc_fenics_cli.status import InputError

REQUIRED: Any = object()

_LARGEST_FILE = 2**24  # bytes: room for long tables in time, but not for a mesh named by mistake
_KINDS = {str: "text in quotes", bool: "true or false", int: "a whole number", float: "a number"}
_KINDS |= {list: "a list in [brackets]", dict: "a table"}


def read_toml(file: Path, keys: Collection[str]) -> "Table":
    """Read a TOML file, and return its top table. Nothing in it is ever evaluated."""
    if file.is_dir():
        raise InputError(f"{file} is a folder. Name the problem's TOML file.")
    require_size(file, _LARGEST_FILE)
    try:
        return Table(file, "", tomllib.loads(read_text(file)), keys)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{file} is not valid TOML: {error}. Text goes in quotes, a path with backslashes in "
            "single ones, and a number has a decimal point with a digit on each side."
        ) from None


def nearest(word: str, known: Collection[str]) -> str:
    """Return a sentence that names the known word that is most like this one."""
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), lowered, 1, cutoff=0.0)
    return f"The nearest is {lowered[close[0]]!r}." if close else "There is none."


class Table:
    """A table of a TOML file. It refuses unknown keys, so that no misspelling goes unseen."""

    def __init__(self, file: Path, name: str, entries: dict, keys: Collection[str] | None) -> None:
        self._file, self._name, self._entries = file, name, entries
        if keys is not None:
            self.allow_only(keys)

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def allow_only(self, keys: Collection[str]) -> None:
        """Refuse any key but these."""
        for key in (key for key in self._entries if key not in keys):
            listed = f"{nearest(key, keys)} The keys there are: {', '.join(keys)}."
            raise self.error(key, f"is not a valid key. {listed}")

    def error(self, key: str, complaint: str) -> InputError:
        """Return an error about a key, or with "" about the table itself."""
        return InputError(f"{self._file}: {self._whole(key)} {complaint}")

    @contextmanager
    def blamed(self, key: str = "") -> Iterator[None]:
        """Put the key's name before what the library says of its value."""
        try:
            yield
        except InputError:
            raise
        except (ValueError, TypeError, OSError) as error:
            raise self.error(key, f"is refused: {error}") from None

    def get(self, key: str, kinds: type | tuple[type, ...], default: Any = REQUIRED) -> Any:
        """Return a key's value, of one of these kinds. A whole number will do for a float."""
        if key not in self._entries:
            if default is REQUIRED:
                raise self.error(key, "is missing.")
            return default
        value, kinds = self._entries[key], kinds if isinstance(kinds, tuple) else (kinds,)
        if type(value) is int and int not in kinds and float in kinds:
            value = float(value) if abs(value) < 1e308 else math.inf
        if type(value) not in kinds:
            wanted = " or ".join(dict.fromkeys(_KINDS.get(kind, "a date") for kind in kinds))
            if isinstance(value, datetime.date):
                wanted += ". The date at which t = 0 is readings.start"
            raise self.error(key, f"is {value!r}, but must be {wanted}.")
        if isinstance(value, float) and not math.isfinite(value):
            raise self.error(key, f"must be finite, got {value}.")
        return value

    def number(
        self, key: str, default: Any = REQUIRED, above: float = -math.inf, least: float = -math.inf
    ) -> Any:
        """Return a key's float, which must be within these bounds."""
        value = self.get(key, float, default)
        if key in self and not (value > above and value >= least):
            bound = f"at least {least:.12g}" if value < least else f"above {above:.12g}"
            raise self.error(key, f"must be {bound}, got {value:.12g}.")
        return value

    def count(
        self, key: str, default: Any = REQUIRED, least: int = 1, most: float = math.inf
    ) -> Any:
        """Return a key's whole number, which must be within these bounds."""
        if (self.number(key, default, least=least) or 0) > most:
            raise self.error(
                key, f"is {self._entries[key]:,}, which is over the limit of {most:,}."
            )
        return self.get(key, int, default)

    def numbers(self, key: str, default: Any = REQUIRED) -> Any:
        """Return a key's array, from a number, a list of them or a list of such lists."""
        value = self.get(key, (float, list), default)
        if key not in self:
            return value
        entries = np.array(value, dtype=object)
        if not entries.size or not all(type(one) in (int, float) for one in entries.flat):
            raise self.error(key, f"must hold numbers, in lists of one length, got {value!r}.")
        return entries.astype(float)

    def choice(self, key: str, choices: Collection[str], default: Any = REQUIRED) -> Any:
        """Return a key's word, which must be one of the choices."""
        value = self.get(key, str, default)
        if key in self and value not in choices:
            listed = f"{nearest(value, choices)} It may be: {', '.join(choices)}."
            raise self.error(key, f"cannot be {value!r}. {listed}")
        return value

    def path(self, key: str, default: Any = REQUIRED) -> Any:
        """Return a key's path of a file, counted from the TOML file's folder."""
        value = self.get(key, str, default)
        if key in self and not value.isprintable():
            raise self.error(key, f"is {value!r}: put a path with backslashes in single quotes.")
        return self._file.parent / Path(value).expanduser() if key in self else value

    def table(self, key: str, keys: Collection[str] | None, default: Any = None) -> "Table":
        """Return a table within this one. A missing one is empty, unless it is `REQUIRED`."""
        return Table(self._file, self._whole(key), self.get(key, dict, default) or {}, keys)

    def tables(self, key: str, keys: Collection[str] | None) -> dict[str, "Table"]:
        """Return the tables that the user names, as in [key.NAME]."""
        outer = self.table(key, None)
        return {name: outer.table(name, keys) for name in self.get(key, dict, {})}

    def _whole(self, key: str) -> str:
        return ".".join(filter(None, (self._name, key)))
