"""Numbers with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

_NUMBER = re.compile(r"[+-]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_FLOAT = re.compile(r"-?[0-9]+\.[0-9]+e0")  # as `tables.py` marks one
_AS_PYTHON = str.maketrans(",dD", ".ee")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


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


class Marks:
    """The numbers and texts that stand for no data."""

    def __init__(self, given: Iterable[Any]) -> None:
        texts = ["" if one is None else str(one).strip().lower() for one in given]
        self._texts = {*texts, *[""] * ("nan" in texts)}
        self._numbers = [value(text) for text in texts if is_number(text)]

    def __contains__(self, text: str) -> bool:
        if text.lower() in self._texts:
            return True
        if not self._numbers or not is_number(text):
            return False
        # A mark may have passed through single precision.
        return any(math.isclose(value(text), mark, rel_tol=2e-7) for mark in self._numbers)


def as_label(text: str) -> str:
    """The text of a cell that names something, which a workbook may hold as a float."""
    return text.removesuffix("e0").removesuffix(".0") if _FLOAT.fullmatch(text) else text


def value(text: str) -> float:
    """The number in one cell, whichever its decimal mark."""
    return float(_plain(text).translate(_AS_PYTHON))


def looks_numeric(text: str) -> bool:
    """Whether it is meant as a number, however badly written, and is no date or label."""
    meant = r"=.+|[(<>~+-]? ?[0-9][0-9.,'\s]*+[^0-9]{0,6}"
    return is_number(text) or bool(re.fullmatch(meant, text))


def _without_thousands(texts: list[str], decimal: str | None) -> tuple[list[str], str | None]:
    """One number such as 1,234.5 shows what separates thousands in all of them."""
    for separator, marks in ((",", "."), (".", ","), ("\\s'", ".,")):
        grouped = re.compile(f"[+-]?[0-9]{{1,3}}([{separator}][0-9]{{3}})+([{marks}][0-9]*)?")
        if any(grouped.fullmatch(text) and not _NUMBER.fullmatch(text) for text in texts):
            drop = re.compile(f"[{separator}]")
            texts = [drop.sub("", text) if grouped.fullmatch(text) else text for text in texts]
            return texts, decimal or (marks if len(marks) == 1 else None)
    return texts, decimal


def parse(
    cells: list[str], place: Callable[[int], str], delimiter: str, decimal: str | None
) -> np.ndarray:
    """The cells' numbers. They must agree on the decimal mark, and leave no doubt about it."""
    texts = list(map(_plain, cells))
    if not all(map(_NUMBER.fullmatch, texts)):
        texts, decimal = _without_thousands(texts, decimal)
    for index, text in enumerate(texts):
        if text.startswith("="):
            raise ValueError(
                f"{place(index)}: the formula {text[:40]!r} has no stored value. Open the workbook "
                "in a spreadsheet program, and save it again."
            )
        if not _NUMBER.fullmatch(text):
            problem = f"{cells[index][:40]!r} is not a number" if text else "the cell is empty"
            raise ValueError(
                f"{place(index)}: {problem}. Mend or remove that row. If it is the reading that is "
                f"missing, such rows are left out by no_data={cells[index][:40]!r}."
            )
    # Where there is no delimiter, each number has kept its own form.
    marked = {
        mark: [i for i, text in enumerate(texts) if mark in text and (delimiter or "e" not in text)]
        for mark in ".,"
    }
    mark = decimal or max(marked, key=lambda mark: len(marked[mark]))
    for stray in marked["," if mark == "." else "."]:
        raise ValueError(
            f"{place(stray)}: {cells[stray]!r} is ambiguous, since the file's decimal mark is "
            f"{mark!r}. Use one mark throughout, and no thousands separators."
        )
    # A point is taken as decimal, unless semicolons say that the file's locale has a comma.
    in_doubt = decimal is None and (mark == ",") != (delimiter == ";") and marked[mark]
    if in_doubt and all(_MAYBE_THOUSANDS.fullmatch(texts[index]) for index in marked[mark]):
        first = marked[mark][0]
        raise ValueError(
            f"{place(first)}: {cells[first]!r} is ambiguous, since {mark!r} may separate "
            f"thousands. If it is the decimal mark, pass decimal={mark!r}."
        )
    numbers = np.array(" ".join(texts).translate(_AS_PYTHON).split(), dtype=float)
    for index in np.flatnonzero(np.isinf(numbers)).tolist():
        raise ValueError(f"{place(index)}: {cells[index]!r} is too large to be a number")
    return numbers
