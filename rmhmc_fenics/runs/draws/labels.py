"""The units and physical names under which results are shown. No number depends on them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from rmhmc_fenics.core import checks

LENGTH, TIME, READING_UNIT = "x", "time", "readings"

type Texts = Mapping[str, str]


@dataclass(frozen=True)
class Labels:
    """The units and the names of logarithms, as `sample` describes them."""

    units: dict[str, str] = field(default_factory=dict)
    log_of: dict[str, str] = field(default_factory=dict)

    def updated(
        self,
        units: Texts | None,
        log_of: Texts | None,
        fields: Collection[str],
        others: Collection[str] = (),
    ) -> "Labels":
        """Return these labels with a user's, which must be for these fields or other results."""
        log_of = self.log_of | _checked("log_of", log_of, fields)
        known = [*fields, *log_of.values(), *others, LENGTH, TIME, READING_UNIT]
        return Labels(self.units | _checked("units", units, known), log_of)

    def unit(self, name: str) -> str:
        """Return the unit of a name, or an empty text if it is not known."""
        if name in self.units:
            return self.units[name]
        physical = self.units.get(self.log_of.get(name, ""))
        return f"ln of {physical}" if physical else ""

    def with_unit(self, text: str, name: str | None = None) -> str:
        """Return the text with the unit of `name`, which by default is the text itself."""
        return labelled(text, self.unit(text if name is None else name))


def labelled(text: str, unit: str | None) -> str:
    """Return the text with its unit, as in "k [W/(m K)]", or alone if it has none."""
    return f"{text} [{unit}]" if unit else text


def counted(count: int, noun: str, ending: str = "s") -> str:
    """Return a count with its noun, as in "1 chain" and "2 chains"."""
    return f"{count:,} {noun}{ending * (count != 1)}"


def _checked(label: str, given: Texts | None, known: Collection[str]) -> dict[str, str]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(v, str) for v in given.values()):
        raise TypeError(f"{label} must be a dict from names to text, got {given!r}")
    for name in given:
        if name not in known:
            raise ValueError(f"{label} has an entry {name!r}, {checks.none_of(name, known)}")
    return dict(given)
