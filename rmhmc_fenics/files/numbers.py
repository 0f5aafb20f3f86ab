"""Numbers with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


@dataclass(frozen=True)
class Cell:
    """A cell's text, and the file, line and column to name in a message."""

    text: str
    place: str


def _plain(text: str) -> str:
    """Without typographic minus signs, full-width digits or a spreadsheet's text marker."""
    if not text.isascii():
        text = "".join(_narrow(character) for character in text).replace("−", "-")
    return text.lstrip("'")


def _narrow(character: str) -> str:
    is_wide = unicodedata.east_asian_width(character) == "F"
    return unicodedata.normalize("NFKC", character) if is_wide else character


def is_number(text: str) -> bool:
    """Whether the text is one, with either decimal mark."""
    return bool(_NUMBER.fullmatch(_plain(text)))


def parse(cells: Sequence[Cell], delimiter: str, decimal: str | None) -> list[float]:
    """The cells' numbers. They must agree on the decimal mark, and leave no doubt about it."""
    texts = [_plain(cell.text) for cell in cells]
    marked: dict[str, list[int]] = {".": [], ",": []}
    for index, (cell, text) in enumerate(zip(cells, texts, strict=True)):
        if not _NUMBER.fullmatch(text):
            problem = f"{cell.text!r} is not a number" if text else "the cell is empty"
            raise ValueError(f"{cell.place}: {problem}")
        for mark in marked.keys() & set(text):
            marked[mark].append(index)

    mark = decimal or max(marked, key=lambda mark: len(marked[mark]))
    if strays := marked["," if mark == "." else "."]:
        stray = cells[strays[0]]
        raise ValueError(
            f"{stray.place}: {stray.text!r} is ambiguous, since the file's decimal mark is "
            f"{mark!r}. Use one mark throughout, and no thousands separators."
        )
    # A point is taken as decimal, unless semicolons say that the file's locale has a comma.
    in_doubt = decimal is None and (mark == ",") != (delimiter == ";")
    if (
        in_doubt
        and marked[mark]
        and all(_MAYBE_THOUSANDS.fullmatch(texts[i]) for i in marked[mark])
    ):
        doubtful = cells[marked[mark][0]]
        raise ValueError(
            f"{doubtful.place}: {doubtful.text!r} is ambiguous, since {mark!r} may separate "
            f"thousands. If it is the decimal mark, pass decimal={mark!r}."
        )

    numbers = [float(text.lower().replace(",", ".").replace("d", "e")) for text in texts]
    for cell, number in zip(cells, numbers, strict=True):
        if not math.isfinite(number):
            raise ValueError(f"{cell.place}: {cell.text!r} is too large to be a number")
    return numbers
