"""The summary, the report and the exports of a run."""

import csv
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import rmhmc_fenics as rf
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.runs.draws import mixing
from rmhmc_fenics.runs.draws.labels import labelled
from rmhmc_fenics_cli.ranks import WORLD, plain_errors, say, to_the_end
from rmhmc_fenics_cli.status import Status

STORE = "run.zarr"

_QUANTILES = 0.025, 0.5, 0.975  # the median, and the central 95%
_STARTS_OF_FORMULAS = tuple("=+-@\t\r")


def show(command: str, path: Path, out: Path | None) -> Status:
    """Carry out the command "summary", "report" or "export" on a stored run. Collective."""
    with to_the_end(), plain_errors():
        run = rf.load(path / STORE if (path / STORE).exists() else path)
        summary = on_root(WORLD, run.summary)
        if command == "summary" or not run.draws:
            say(summary)
        elif command == "report":
            out = out or Path("report.png")
            run.plot_report(out := out.with_suffix(out.suffix or ".png"))
        else:
            export(run, out := out or Path("exports"))
    if command != "summary" and run.draws:
        say(f"Wrote {out}")
        for warning in summary.warnings:
            say(f"Warning: {warning}", is_warning=True)
    return Status.UNTRUSTED if summary.warnings else Status.OK


def export(run: rf.Run, folder: Path) -> None:
    """Write the summary and the draws as tables, and each field for ParaView. Collective."""
    on_root(run.record.fields.comm, lambda: _write_tables(run, folder))
    for name in run.spaces:
        run.write_fields(folder / "fields" / f"{name}.pvd", name=name)


def _write_tables(run: rf.Run, folder: Path) -> None:
    summary, draws = run.summary(), mixing.monitored(run.record).draws
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "summary.txt").write_text(f"{summary}\n", encoding="utf-8")
    quantiles = np.quantile(draws, _QUANTILES, axis=(1, 2)).T.tolist()
    rows = [
        [name, summary.units.get(name, ""), *row.values(), *own]
        for (name, row), own in zip(summary.table.items(), quantiles, strict=True)
    ]
    columns = [*summary.table["lp"], *(f"quantile_{level:g}" for level in _QUANTILES)]
    _write_csv(folder / "summary.csv", ["name", "unit", *columns], rows)
    names = [labelled(name, summary.units.get(name)) for name in summary.table]
    by_draw = ([*place, *draws[:, *place].tolist()] for place in np.ndindex(draws.shape[1:]))
    _write_csv(folder / "draws.csv", ["chain", "draw", *names], by_draw)


def _write_csv(path: Path, header: list, rows: Iterable[list]) -> None:
    # The byte order mark makes Excel read UTF-8.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    """Quote a text that a spreadsheet would take for a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_STARTS_OF_FORMULAS)
    return f"'{cell}" if is_formula else cell
