"""A campaign of pumping tests: its files, and a mesh for its wells."""

import csv
import io
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pandas as pd
from dolfinx import mesh
from scipy.spatial import Delaunay

_TIMES_KEPT = 40  # of a logger's readings, evenly in the logarithm of the time
_COLUMNS = {
    "wells": ["well", "x", "y"],
    "rates": ["test", "rate"],
    "drawdowns": ["test", "well", "time", "drawdown"],
}


@dataclass(frozen=True)
class Campaign:
    """Each well's point in m, the rate in m³/s of each that was pumped, and the drawdowns in m.

    `drawdowns` has the columns test (the pumped well), well, time (s) and drawdown.
    """

    wells: dict[str, np.ndarray]
    rates: dict[str, float]
    drawdowns: pd.DataFrame


def read_campaign(path: Path) -> Campaign:
    """Read a folder with wells.csv, rates.csv and drawdowns.csv, or a .cmp file of welltestpy."""
    try:
        campaign = _from_tables(path) if path.is_dir() else _from_archive(path)
    except (zipfile.BadZipFile, KeyError, IndexError, StopIteration) as error:
        raise ValueError(f"{path} is no campaign that welltestpy has written: {error}") from None
    table = campaign.drawdowns
    for well in sorted({*table.well, *table.test, *campaign.rates} - campaign.wells.keys()):
        raise ValueError(f"{path} does not say where the well {well!r} is")
    for test in sorted(set(table.test) - campaign.rates.keys()):
        raise ValueError(f"{path} has no rate for the test {test!r}")
    used = {*table.well, *table.test}
    return replace(campaign, wells={n: point for n, point in campaign.wells.items() if n in used})


def _from_tables(folder: Path) -> Campaign:
    tables = {}
    for name, columns in _COLUMNS.items():
        file = folder / f"{name}.csv"
        kinds = {column: float for column in columns if column not in ("test", "well")}
        try:
            table = pd.read_csv(
                file, sep="[,;\t]", dtype=str, engine="python", encoding="utf-8-sig"
            )
            table = table.rename(columns=lambda title: title.strip('" ').lower())[columns]
            table = table.dropna(how="all").apply(lambda cells: cells.str.strip('" '))
            tables[name] = table = table.astype(kinds)
        except (ValueError, KeyError) as error:
            raise ValueError(
                f"{file} must have the columns {', '.join(columns)}: {error}"
            ) from None
        if table.empty or table.isna().any(axis=None):
            raise ValueError(f"{file} has no rows, or an empty cell")
        if name != "drawdowns" and table[columns[0]].duplicated().any():
            raise ValueError(f"{file} lists a {columns[0]} twice")
    wells = {name: np.array(point) for name, *point in tables["wells"].to_numpy()}
    return Campaign(wells, dict(tables["rates"].to_numpy()), tables["drawdowns"])


class _Archive:
    """A zip file whose info.csv names its members, each a further archive or a variable."""

    def __init__(self, content: bytes) -> None:
        self._file = zipfile.ZipFile(io.BytesIO(content))
        self._rows = self._table("info.csv")

    def entry(self, key: str) -> str:
        return next(row[1] for row in self._rows if row[0] == key)

    def listed(self, key: str) -> dict[str, "_Archive"]:
        first, count = [row[0] for row in self._rows].index(key) + 1, int(self.entry(key))
        return {name: _Archive(self._file.read(file)) for name, file in self._rows[first:][:count]}

    def numbers(self, key: str) -> np.ndarray:
        if (name := self.entry(key)).endswith(".obs"):
            return _Archive(self._file.read(name)).numbers("observation")
        rows = self._table(name)
        first = next(i for i, row in enumerate(rows) if row[0] in ("value", "values"))
        return np.array([row[-1] for row in rows[first + (rows[first][0] == "values") :]], float)

    def _table(self, name: str) -> list[list[str]]:
        return list(filter(None, csv.reader(self._file.read(name).decode().splitlines())))


def _from_archive(file: Path) -> Campaign:
    archive, rates, curves = _Archive(file.read_bytes()), {}, []
    wells = {name: well.numbers("coordinates") for name, well in archive.listed("Wells").items()}
    for test in archive.listed("Tests").values():
        pumped = test.entry("pumpingwell")
        rates[pumped] = abs(test.numbers("pumpingrate").mean())
        for well, curve in test.listed("Observations").items():
            times, values = curve.numbers("time"), curve.numbers("observation")
            wanted = np.geomspace(times[times > 0].min(), times.max(), _TIMES_KEPT)
            rows = np.unique(np.abs(times - wanted[:, None]).argmin(axis=1))
            columns = pumped, well, times[rows], values[rows] * np.sign(np.nansum(values))
            curves.append(pd.DataFrame(dict(zip(_COLUMNS["drawdowns"], columns, strict=True))))
    return Campaign(wells, rates, pd.concat(curves).dropna())


def graded_mesh(wells: np.ndarray, reach: float) -> mesh.Mesh:
    """A disc of this radius, whose cells grow with the distance from the wells. Each rank has one.

    Nodes are proposed on rings about each well, and kept if no earlier one is near.
    """
    apart = np.linalg.norm(wells[:, None] - wells, axis=2)
    finest, nodes = apart[apart > 0].min() / 8, list(wells)
    centre, radius = wells.mean(axis=0), finest

    def spacing(point: np.ndarray) -> float:
        return finest + 0.3 * np.linalg.norm(wells - point, axis=1).min()

    def ring(middle: np.ndarray, radius: float, count: int) -> np.ndarray:
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        return middle + radius * np.column_stack([np.cos(angles), np.sin(angles)])

    nodes += list(ring(centre, reach, 24))
    while radius < reach:
        for point in np.vstack([ring(well, radius, 90) for well in wells]):
            is_inside = np.linalg.norm(point - centre) < 0.85 * reach
            if is_inside and np.linalg.norm(nodes - point, axis=1).min() > 0.8 * spacing(point):
                nodes.append(point)
        radius *= 1.1
    triangles = Delaunay(np.array(nodes) - centre)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    corners = triangles.simplices.astype(np.int64)
    return mesh.create_mesh(MPI.COMM_SELF, corners, e=element, x=np.array(nodes))
