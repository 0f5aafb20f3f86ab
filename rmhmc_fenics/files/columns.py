"""What the columns of a table of readings mean: as the user says, or where there is no doubt."""

import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SamplingWarning

ROLES = ("x", "y", "z", "value", "std", "time", "sensor")

type Columns = Mapping[str, str | int | None] | Sequence[str | None]
type Named = dict[str, str | int | None]

_WORDS = {
    **{axis: f"{axis}(coord|coordinate|pos)?" for axis in "xyz"},
    "value": "values?|reading",
    "temperature": "temperature|temp",
    "t": "t",
    "std": "std|noisestd|stddev|stdev|sd|sigma",
    # These count only if the plainer name is not there.
    "x?": "east(ing)?|utm[xe]|[xe]utm",
    "y?": "north(ing)?|utm[yn]|[yn]utm",
    "std?": "(std|sd|sigma|err(or)?|unc(ertainty)?|noise).*|.*(std|err(or)?|uncertainty)",
    "time": "(elapsed)?(date)?(time(stamp|step)?|date)|elapsed|zeit|datum|step|"
    "(sec(ond)?|min(ute)?|hour|day|week|month|year)s?",
    "label": "|#|unnamed\\d+|.*(index|name|label|(note|comment|remark)s?)|"
    "((well|sensor|station|point|node|probe|site|"
    "obs|row|sample|channel|borehole|piezometer|run)(id|no|nr|num|number)?)|id|no|nr|num(ber)?",
}
_WITH_UNIT = re.compile(
    r"(.*?)\s*(?:[(\[](.*)[)\]]|(?:/|\sin\s)(.*)|"
    r"[\s_](°?[ckf]|deg[cf]|[mckunμ]?m|[mn]?s|sec|min|hr?|d|days?))"
)
_TIME_UNIT = re.compile(r"[mμunp]?s|(sec(ond)?|min(ute)?|h(ou)?r|day|week|month|y(ea)?r)s?|[hday]")
_DATUM = re.compile(r"^m( .*|[ne]|a\.?m?\.?s\.?l\.?|a?od|ahd|nap|nh?n|et(re|er)s?)$")
_TEMPERATURE_UNIT = re.compile(r"\W*(deg(rees?)?[\s.]*|o)?([ckf]|mk|celsius|kelvin|fahrenheit)")


def named_columns(columns: Columns | None) -> Named:
    """The user's argument, as a dict from roles to names or numbers."""
    if isinstance(columns, str):
        raise TypeError(f"columns must be a dict such as {{'value': {columns!r}}}, or a list")
    if not isinstance(columns, Mapping):
        columns = {role: index for index, role in enumerate(columns or ()) if role}
    for role in (role for role in columns if role not in ROLES):
        raise ValueError(f"A role in columns is {role!r}, {checks.none_of(role, ROLES)}")
    return dict(columns)


def is_header(cells: list[str], named: Named, key: str) -> bool:
    """Whether this row has the column for the role `key`, and another."""
    if isinstance(name := named.get(key), str):
        return len(cells) > 1 and bool(_matches(cells, name))
    kinds = {"x": ("x", "x?"), "time": ("time", "t")}.get(key, ())
    return len(cells) > 1 and any(_meaning(cell)[0] in kinds for cell in cells)


def time_columns(cells: list[str], named: Named, value: int | None = None) -> list[int]:
    """One column, or a date's and the time of day's; or none."""
    if "time" in named:
        return [] if named["time"] is None else [column_of(cells, "time", named["time"])]
    kinds = [_meaning(cell)[0] for cell in cells]
    found = [
        i for i, kind in enumerate(kinds) if kind == "time" or (kind == "t" and "t" in cells[i])
    ]
    found = [index for index in found if index != value]
    is_pair = [cells[index].lower() for index in found] == ["date", "time"]
    return found if len(found) == 1 or is_pair else []


def assign(cells: list[str], is_numeric: list[bool], named: Named, noisy: bool) -> dict[str, int]:
    """The column of each role but the time that has one.

    Args:
        cells: The header.
        is_numeric: Whether each column holds numbers.
        named: What the user has said.
        noisy: Whether the noise is known without a column.
    """
    found = {role: column_of(cells, role, one) for role, one in named.items() if one is not None}
    if len(set(found.values())) < len(found):
        raise ValueError("`columns` gives one column two roles")
    free: dict[str | None, list[int]] = {}
    for index, cell in enumerate(cells):
        if index not in found.values():
            free.setdefault(_meaning(cell)[0], []).append(index)
    for role in (role for role in ("x", "y", "z", "std") if role not in named):
        second = [] if role == "std" and noisy else free.get(f"{role}?", [])
        if options := free.get(role) or [index for index in second if is_numeric[index]]:
            found[role] = _only(cells, role, options)
    if "value" not in found:
        found["value"] = _value(cells, free, [i for i in free.get(None, []) if is_numeric[i]])

    if "x" not in found and "sensor" not in found:
        raise ValueError(f"no column is x. {_advice(cells, 'x')}")
    if "z" in found and "y" not in found:
        raise ValueError(f"column {found['z'] + 1}: there is a z but no y. {_advice(cells, 'y')}")
    _require_one_unit({role: _meaning(cells[index])[1] for role, index in found.items()})
    return found


def listed(cells: Sequence[str]) -> str:
    """The first columns, for a message."""
    return ", ".join(repr(cell[:40]) for cell in cells[:30]) + ", …" * (len(cells) > 30)


def may_hold_labels(cell: str) -> bool:
    """Whether the column under this header cell may."""
    return _meaning(cell)[0] in ("label", None)


def is_unit(cell: str) -> bool:
    """Whether the cell belongs in a row of units under the header."""
    text = unicodedata.normalize("NFKC", cell).lower()
    known = r"[(\[].*[)\]]|-|[mckunμ]?m|ft|m ?[a-z.]{2,6}|[mkh]?(pa|v|a|w|bar)|%"
    return any(re.fullmatch(unit, text) for unit in (known, _TEMPERATURE_UNIT, _TIME_UNIT))


def _meaning(cell: str) -> tuple[str | None, str]:
    """What kind of name a header cell is, and its unit."""
    text = unicodedata.normalize("NFKC", cell[:200]).lower().strip("' ")
    match = _WITH_UNIT.fullmatch(text)
    name, *units = match.groups() if match else (text,)
    unit, name = "".join(filter(None, units)).strip(), re.sub(r"[\s_.:-]", "", name)
    kind = next((kind for kind, words in _WORDS.items() if re.fullmatch(words, name)), None)
    if kind in ("t", None) and _TIME_UNIT.fullmatch(unit) and (kind or len(unit) > 1):
        return "time", unit
    if kind == "t" and unit:
        return "temperature" if _TEMPERATURE_UNIT.fullmatch(unit) else None, unit
    return None if kind == "label" and unit else kind, unit


def _value(cells: list[str], free: dict[str | None, list[int]], unknown: list[int]) -> int:
    # A small t is a time, unless nothing else can be the value.
    capitals = [index for index in free.get("t", []) if "T" in cells[index] and "value" not in free]
    if known := free.get("value", []) + free.get("temperature", []) + capitals:
        index = _only(cells, "value", known)
        if unknown and not cells[index].lower().startswith("value"):
            warnings.warn(
                f"The column {cells[index]!r} is taken for the readings, and not "
                f"{listed([cells[other] for other in unknown])}. Say which is meant, as in "
                f"columns={{'value': {cells[index]!r}}}.",
                SamplingWarning,
                stacklevel=6,
            )
        return index
    if options := unknown or free.get("t"):
        return _only(cells, "value", options)
    raise ValueError(f"no column of numbers can be the value. {_advice(cells, 'value')}")


def _only(cells: list[str], role: str, options: list[int]) -> int:
    if len(options) > 1:
        first, second = sorted(options)[:2]
        raise ValueError(
            f"column {second + 1}: it is ambiguous whether {cells[first]!r} or {cells[second]!r} "
            f"holds the {role}. {_advice(cells, role)}"
        )
    return options[0]


def _advice(cells: list[str], role: str) -> str:
    return f"The columns are {listed(cells)}: name yours, as in columns={{{role!r}: ...}}."


def _matches(cells: list[str], name: str) -> list[int]:
    """By the exact text; else in any letter case; else without the unit."""
    for plain in (str, str.lower, lambda text: re.sub(r"\s*[(\[].*", "", text.lower())):
        if found := [
            index for index, cell in enumerate(cells) if plain(cell) == plain(name.strip())
        ]:
            return found
    return []


def column_of(cells: list[str], role: str, wanted: str | int) -> int:
    """The one that the user means by a name or a number."""
    if not isinstance(wanted, str):
        if checks.count(f"columns[{role!r}]", wanted, least=0) >= len(cells):
            raise ValueError(f"columns[{role!r}] is {wanted}, but there are {len(cells)} columns")
        return wanted
    if not (options := _matches(cells, wanted)):
        raise ValueError(f"there is no column {wanted!r}. The columns are {listed(cells)}.")
    return _only(cells, role, options)


def _require_one_unit(units: dict[str, str]) -> None:
    """Units are not converted, so those that must agree are at least compared."""
    kelvin = re.compile(r"\W*(deg\s*|o)?[ck]")  # a difference is the same in °C and K
    if units.get("std") == "%" != units["value"]:
        raise ValueError("the std is in %. Give it as a share, such as 0.05, with relative=True")
    for group in (("x", "y", "z"), ("value", "std")):
        given = {role: units[role] for role in group if units.get(role)}
        plain = (_DATUM.sub("m", unit.replace("μ", "u")) for unit in given.values())
        if len({"k" if kelvin.fullmatch(unit) else unit for unit in plain}) > 1:
            found = ", ".join(f"{role} in {unit}" for role, unit in given.items())
            raise ValueError(f"the columns' units differ ({found}), and are not converted")
