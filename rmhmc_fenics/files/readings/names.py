"""What a header's cell says of its column: the kind of name that it is, and its unit."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from rmhmc_fenics.files.readings import numbers, stamps

_UNIT_OF_TIME = r"(sec(ond)?|min(ute)?|hour|day|week|month|year)s?"
_WORDS = {
    **{axis: f"{axis}(coord|coordinate|pos)?" for axis in "xyz"},
    "value": "values?|reading",
    "temperature": "temperature|temp",
    "t": "t",
    "std": "std|noisestd|stddev|stdev|sd|sigma",
    # A kind with a question mark counts only if the plainer name is not there.
    "x?": "east(ing)?|utm[xe]|[xe]utm",
    "y?": "north(ing)?|utm[yn]|[yn]utm",
    "std?": "(std|sd|sigma|err(or)?|unc(ertainty)?|noise).*|.*(std|err(or)?|uncertainty)",
    "time": r"((elapsed)?(date(and)?)?(time(stamp|step)?|date)|elapsed|(uhr)?zeit|datum|tijd|heure|"
    rf"hora|fecha)({_UNIT_OF_TIME})?\d?|step|{_UNIT_OF_TIME}",
    "time?": "xvalue",  # LabVIEW's
    "remark": ".*(note|comment|remark)s?",
    "label": "|#|unnamed\\d+|.*(index|name|label)|((well|sensor|station|point|node|probe|site|obs|"
    "row|record|sample|channel|borehole|piezometer|run)(id|no|nr|num|number)?)|id|no|nr|num(ber)?",
}
_WITH_UNIT = re.compile(
    r"(.*?)\s*(?:[(\[](.*)[)\]]|(?:/|\sin\s|,\s)(.*)|"
    r"[\s_](°?[ckf]|deg[cf]|[mckunμ]?m|[mn]?s|sec|min|hr?|d|days?))"
)
_TEMPERATURE_UNIT = re.compile(r"\W*(deg(rees?)?[\s.]*|o)?([ckf]|mk|celsius|kelvin|fahrenheit)")
_OTHER_UNIT = re.compile(r"[(\[].*[)\]]|-|[mckunμ]?m|ft|m ?[a-z.]{2,6}|[mkh]?(pa|v|a|w|bar)|%")


class Meaning(NamedTuple):
    """The kind of name, which is a key of `_WORDS` or None; the name's letters; and the unit."""

    kind: str | None
    name: str
    unit: str


@functools.lru_cache(maxsize=4096)
def meaning(cell: str) -> Meaning:
    """What a header's cell says."""
    text = _folded(cell[:200]).strip("' ")
    match = _WITH_UNIT.fullmatch(text)
    name, *units = match.groups() if match else (text,)
    unit, name = "".join(filter(None, units)).strip(), re.sub(r"[\s_.:-]", "", name)
    kind = next((kind for kind, words in _WORDS.items() if re.fullmatch(words, name)), None)
    if kind == "time" and not unit and (own := re.search(f"{_UNIT_OF_TIME}(?=\\d?$)", name)):
        unit = own[0]
    is_least = cell.endswith("_Min")  # as Campbell's loggers mark a minimum
    if (
        stamps.unit_named(unit)
        and unit != "std"
        and (kind == "t" or (not kind and len(unit) > 1 and not is_least))
    ):
        kind = "time" if kind else "time?"
    elif kind == "t" and unit:
        kind = "temperature" if _TEMPERATURE_UNIT.fullmatch(unit) else None
    return Meaning(None if kind in ("label", "remark") and unit else kind, name, unit)


def is_unit(cell: str) -> bool:
    """Whether the cell belongs in a row of units under the header."""
    text = _folded(cell)
    known = _OTHER_UNIT.fullmatch(text) or _TEMPERATURE_UNIT.fullmatch(text)
    return bool(known or stamps.unit_named(text))


def matches(cells: Sequence[str], name: str) -> list[int]:
    """The columns of this name: by the exact text; else in any letter case; else without a unit."""
    for plain in (
        numbers.as_label,
        str.lower,
        lambda text: re.split(r"\s*[(\[]|, ", text.lower())[0],
    ):
        wanted = plain(name.strip())
        if found := [index for index, cell in enumerate(cells) if plain(cell) == wanted]:
            return found
    return []


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower()


def words(cell: str) -> list[str]:
    """The words of a header's cell, in small letters."""
    return re.findall(r"[^\W_]+", _folded(cell))
