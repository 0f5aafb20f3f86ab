"""The result of leaving readings out, as numbers, as a table and as a figure."""

import os
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.parallel import together
from rmhmc_fenics.posterior.criticism import LeftOut
from rmhmc_fenics.posterior.left_out import Bands
from rmhmc_fenics.reports.places import Places
from rmhmc_fenics.reports.summary import html_table
from rmhmc_fenics.runs.draws.labels import Labels, Texts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 12  # that are printed, so that the table fits on a screen
_HEADER = "left out", "readings", "in the band", "its width", "log score"


class Scores(NamedTuple):
    """How the readings of one sensor or one experiment were forecast from all others."""

    readings: int
    share: float
    width: float
    log_score: float


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """What `cross_validate` found. Print it, or read its fields.

    Attributes:
        share: Of all readings, the share that lay in the 95% band of their forecast.
        width: The bands' mean width, in the readings' units.
        log_score: The mean over the readings of the forecast's log density at the value read. Of
            two models of the same readings, the one with the higher score forecasts better.
        groups: For each sensor or experiment, by name: its `readings`, and those three scores.
        low, median, high: Each reading's forecast, with the sets end to end.
        warnings: The reasons not to trust the bands. A healthy check has none.
    """

    share: float
    width: float
    log_score: float
    groups: dict[str, Scores]
    low: np.ndarray
    median: np.ndarray
    high: np.ndarray
    warnings: list[str]
    _title: str
    _places: Places
    _comm: MPI.Intracomm

    @classmethod
    def of(
        cls,
        found: LeftOut,
        bands: Bands,
        folds: dict[str, np.ndarray],
        places: Places,
        warnings: list[str],
        comm: MPI.Intracomm,
    ) -> "CrossValidation":
        """Gather the parts: not part of the public interface."""
        groups = {n: Scores(len(at), *bands.scores(places.values, at)) for n, at in folds.items()}
        whole, ends = (
            (found.share, found.width, found.log_score),
            (bands.low, bands.median, bands.high),
        )
        title = f"Each of {found.count:,} {found.kind}s, forecast from the others"
        return cls(*whole, groups, *ends, warnings, title, places, comm)

    def __repr__(self) -> str:
        rows = [_HEADER, *self._rows()]
        width = max(len(row[0]) for row in rows)
        lines = [f"{name:<{width}}{''.join(f'{x:>13}' for x in cells)}" for name, *cells in rows]
        wrapped = (
            textwrap.fill(f"Warning: {w}", 100, subsequent_indent="  ") for w in self.warnings
        )
        return "\n".join([self._title, *lines, *self._notes(), *wrapped])

    def _repr_html_(self) -> str:
        return html_table(self._title, _HEADER, self._rows(), self._notes(), self.warnings)

    def plot(
        self, path: str | os.PathLike | None = None, *, units: Texts | None = None
    ) -> "Figure | None":
        """Draw the readings in their bands, with a panel for each set. Collective.

        Args:
            path: A file to write it to, whose ending gives the format.
            units: Those of "x", "time" and "readings". Any others are passed over.

        Returns:
            The figure, on the mesh's first rank, and None on the others.
        """
        from rmhmc_fenics.reports.figures.readings import draw_sets

        with together(self._comm):
            labels = Labels().updated(units, None, (), list(units or ()))
            if self._comm.rank == 0:
                figure = draw_sets(self._title, self._places, labels, self.low, self.high)
                return figure.finished(path)
        return None

    def _rows(self) -> list[list[str]]:
        worst = sorted(self.groups, key=lambda name: self.groups[name].log_score)[:_MOST_ROWS]
        shown = [(name, self.groups[name]) for name in self.groups if name in worst]
        shown.append(("all", Scores(len(self.low), self.share, self.width, self.log_score)))
        return [
            [
                name,
                f"{one.readings:,}",
                f"{one.share:.0%}",
                f"{one.width:.3g}",
                f"{one.log_score:.2f}",
            ]
            for name, one in shown
        ]

    def _notes(self) -> list[str]:
        hidden = len(self.groups) - _MOST_ROWS
        return [f"(.groups also holds {hidden:,} with better scores.)"] if hidden > 0 else []
