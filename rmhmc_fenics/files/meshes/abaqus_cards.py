"""The keywords of an Abaqus input file, each with its parameters and its lines of data."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from rmhmc_fenics.files.text import decoded

_DEEPEST = 5  # files that include each other, which is Abaqus's own limit


@dataclass
class Card:
    """One keyword. It and its parameters' names are in capitals, without spaces."""

    keyword: str
    parameters: dict[str, str]
    place: str
    lines: list[str] = field(default_factory=list)

    def rows(self) -> Iterator[list[str]]:
        """The entries of each line, without the empty ones at its end."""
        for line in self.lines:
            yield [entry.strip().strip('"') for entry in line.rstrip(", \t").split(",")]

    def entries(self) -> list[str]:
        """Those of all lines that are not empty."""
        return [entry for row in self.rows() for entry in row if entry]

    def named(self, parameter: str) -> str:
        """The value of a parameter that must be there."""
        if not self.parameters.get(parameter):
            raise ValueError(f"{parameter}= is missing")
        return self.parameters[parameter]


def cards(path: Path) -> list[Card]:
    """Those of a file, with the files that it includes in their places."""
    found = [Card("", {}, path.name)]
    _read(path, path.parent, found, 0)
    return found[1:]


def _read(path: Path, folder: Path, found: list[Card], depth: int) -> None:
    text = decoded(path.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    lines = enumerate(map(str.strip, text.replace("\r\n", "\n").replace("\r", "\n").split("\n")), 1)
    for number, line in lines:
        if line.startswith("**") or not line:
            continue
        if not line.startswith("*"):
            found[-1].lines.append(line)
            continue
        # A keyword's line that ends in a comma goes on, unless data follow all the same.
        following = ""
        while (
            line.endswith(",")
            and "=" in (following := next(lines, (0, ""))[1])
            and following[0] != "*"
        ):
            line, following = line + following, ""
        found.append(_card(line, f"{path.name}, line {number}"))
        _include(found, folder, path.parent, depth)
        if following.startswith("*") and not following.startswith("**"):
            raise ValueError(f"{found[-1].place}: the keyword's line ends in a comma")
        found[-1].lines += [following] if following and not following.startswith("**") else []


def _card(line: str, place: str) -> Card:
    keyword, *rest = line[1:].split(",")
    pairs = (parameter.partition("=") for parameter in rest)
    parameters = {
        name.upper().replace(" ", ""): value.strip().strip('"') for name, _, value in pairs
    }
    return Card(keyword.upper().replace(" ", ""), parameters, place)


def _include(found: list[Card], folder: Path, beside: Path, depth: int) -> None:
    """Read the file that the last keyword names, if it is one that can hold a mesh."""
    card = found[-1]
    if card.keyword not in ("INCLUDE", "NODE", "ELEMENT") or not card.parameters.get("INPUT"):
        return
    name = card.parameters["INPUT"].replace("\\", "/")
    file = folder / name if (folder / name).is_file() else beside / name
    if not file.is_file():
        raise ValueError(f"{card.place}: the included file {name!r} does not exist")
    if depth == _DEEPEST:
        raise ValueError(f"{card.place}: files include each other over {_DEEPEST} deep")
    if card.keyword == "INCLUDE":
        found.pop()
    _read(file, folder, found, depth + 1)
