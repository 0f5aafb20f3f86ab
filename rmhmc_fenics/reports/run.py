"""The draws of a run, and what users make of them."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.model.unknowns import chosen, titled
from rmhmc_fenics.prior.level_set import LevelSetPrior
from rmhmc_fenics.reports.evidence import Evidence, log_evidence
from rmhmc_fenics.reports.fields import FieldDraws, checked_level, write_fields
from rmhmc_fenics.reports.places import Places
from rmhmc_fenics.reports.summary import Summary, html_table, summarise, title
from rmhmc_fenics.runs.draws.labels import Texts
from rmhmc_fenics.runs.draws.record import Record
from rmhmc_fenics.runs.draws.variables import SENSOR_ERRORS, ScalarVariables

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataTree


class Run:
    """The result of `sample` or `load`. Arrays are by chain and draw, the same on every rank.

    `name` says which unknown is meant; a sole field needs none. Statistics are Functions for a
    field and numbers for a scalar. Methods that involve a field are collective over the mesh's
    ranks. Of an unfinished run whose chains differ in length, the longest are cut to one length.
    """

    def __init__(self, record: Record) -> None:
        self.record = record

    def __repr__(self) -> str:
        return f"<Run of {title(self.record)}>"

    def _repr_html_(self) -> str:
        summary, labels, orders = self.summary(), self.record.labels(), self.record.fields.orders
        fields = [
            f"{labels.with_unit(n)}, of {one.layout.size:,} values" for n, one in orders.items()
        ]
        facts = {
            "fields": "; ".join(fields),
            "scalars and quantities": "; ".join(map(labels.with_unit, self.quantities)),
            "acceptance": f"{summary.acceptance_rate:.2f}",
            "min ESS": f"{summary.min_ess:.0f}",
            "max R-hat": f"{summary.max_r_hat:.3f}",
            "PDE solves": f"{sum(summary.pde_solves.values()):,}",
            "seconds": f"{sum(summary.seconds.values()):.1f}",
        }
        rows = [row for row in facts.items() if row[1]]
        return html_table(summary.title, (), rows, (), summary.warnings)

    @property
    def space(self) -> fem.FunctionSpace:
        """The space of a sole field."""
        return self._field(None).order.space

    @property
    def spaces(self) -> dict[str, fem.FunctionSpace]:
        """The space of each field."""
        return {name: order.space for name, order in self.record.fields.orders.items()}

    @property
    def chains(self) -> int:
        """The number of chains."""
        return len(self.record.chains)

    @property
    def draws(self) -> int:
        """The number of draws in each chain."""
        return self.record.draws

    @property
    def complete(self) -> bool:
        """Whether every chain has all the draws that were asked for."""
        return min(self.record.completed) >= self.record.about.settings.draws

    @property
    def acceptance_rate(self) -> float:
        """The share of proposals that were accepted after warm-up."""
        return self.record.acceptance_rate()

    @property
    def failures(self) -> dict[str, int]:
        """The proposals after warm-up that failed and so were rejected, by kind."""
        return self.record.failures()

    @property
    def pde_solves(self) -> dict[str, int]:
        """The PDE solves of "setup", "warmup" and "sampling", summed over the chains."""
        return self.record.pde_solves()

    @property
    def seconds(self) -> dict[str, float]:
        """The seconds of "setup", "warmup" and "sampling", summed over the chains."""
        return self.record.seconds()

    @property
    def quantities(self) -> dict[str, np.ndarray]:
        """The draws of each scalar, hyperparameter (such as "noise_std") and quantity of interest,
        and a `RegionPrior`'s "coefficients" (for a named field, such as "log_k_coefficients")."""
        probes = [own.probes for own in self.record.fields.variables.values()]
        names = [n for n in self.record.small_variables if n.startswith("posterior/")]
        return {name.split("/")[1]: self.record.read(name) for name in names if name not in probes}

    def sensor_errors(self, term: str = "offset") -> dict[str, np.ndarray]:
        """Return the draws of each sensor's "offset" or "gain", by the sensor's name.

        A sensor reads (1 + gain) times the truth, plus its offset. The sensors of a set whose
        `Noise` lacks the term have 0. They come set after set, and in a set sorted by their points.
        """
        name = SENSOR_ERRORS[checks.one_of("term", term, SENSOR_ERRORS)]
        if name not in self.record.variables.names:
            raise ValueError(f"This run has no {term}s: its readings' Noise had no `{term}`")
        places, draws = Places.of_run(self.record), np.moveaxis(self.record.read(name), 2, 0)
        return dict(zip(places.names(np.unique(places.sensors)), draws, strict=True))

    def at(
        self, points: ArrayLike, *, name: str | None = None, tolerance: float | None = None
    ) -> np.ndarray:
        """Return a field at points, by chain, draw and point. `tolerance` is as for readings."""
        return self._field(name).at(as_points(points), tolerance)

    def field(self, chain: int, draw: int, *, name: str | None = None) -> Any:
        """Return one draw of an unknown. Chains and draws are counted as in the arrays."""
        if (name := self._chosen(name)) in self.record.scalars:
            self.record.require_draw(chain, draw)
            return self._scalar(name)[chain, draw]
        return self._field(name).order.function(self._field(name).one(chain, draw), name)

    def mean(self, *, name: str | None = None) -> Any:
        """Return the posterior mean."""
        if (name := self._chosen(name)) in self.record.scalars:
            return self._scalar(name).mean(axis=(0, 1))
        return self._function(name, self._field(name).moments().mean, "mean")

    def std(self, *, name: str | None = None) -> Any:
        """Return the posterior standard deviation, of a field at each degree of freedom."""
        if (name := self._chosen(name)) in self.record.scalars:
            return self._scalar(name).std(axis=(0, 1), ddof=1)
        return self._function(name, self._field(name).moments().std(), "std")

    def quantile(self, q: float, *, name: str | None = None) -> Any:
        """Return the posterior quantile for q from 0 to 1, of a field at each degree of freedom."""
        if (name := self._chosen(name)) in self.record.scalars:
            return np.quantile(self._scalar(name), checked_level(q), axis=(0, 1))
        return self._function(name, self._field(name).quantiles([q])[0], f"quantile_{q:g}")

    def map(self, *, name: str | None = None) -> Any:
        """Return the MAP point that the sampler found, as `find_map` gives it."""
        if (name := self._chosen(name)) in self.record.scalars:
            return self.record.map(name)
        return self._function(name, self.record.map(name), "map")

    def probabilities(
        self,
        prior: LevelSetPrior,
        points: ArrayLike | None = None,
        *,
        name: str | None = None,
        tolerance: float | None = None,
    ) -> dict[str, Any]:
        """Return the probability of each phase of a level set, as a Function or at points."""
        where = None if points is None else as_points(points)
        return self._field(name).probabilities(prior, where, tolerance)

    def summary(self) -> Summary:
        """Return diagnostics, failures, costs and warnings. One rank may call it alone."""
        return summarise(self.record)

    def log_evidence(self) -> Evidence:
        """Estimate the log density of the readings under this model and prior, to compare models.

        It has `.value` and `.standard_error`, and warns if it cannot be trusted. Not collective.
        """
        return log_evidence(self.record)

    def to_arviz(self, *, field: bool = False) -> "DataTree":
        """Return the run as ArviZ expects it, on every rank.

        Args:
            field: Add the whole fields to the probes. That is more than ArviZ's plots can show at
                once. Their order is not DOLFINx's: "constant_data" has the coordinates.
        """
        from rmhmc_fenics.reports.arviz_export import to_tree

        return to_tree(self.record, field)

    def plot_report(
        self,
        path: str | os.PathLike | None = None,
        *,
        units: Texts | None = None,
        log_of: Texts | None = None,
        through: ArrayLike | None = None,
    ) -> "Figure | None":
        """Draw one page: the fields, the scalars, the fit to the readings, and the mixing.

        Args:
            path: A file to write it to, whose ending gives the format.
            units, log_of: As for `sample`, whose own they add to.
            through: A point on all slices of a 3D field. By default where its mean is most unusual.

        Returns:
            The figure, on the mesh's first rank, and None on the others.
        """
        from rmhmc_fenics.reports.figures.page import draw_page

        return draw_page(self.record, self.record.labels(units, log_of), through, path)

    def write_fields(
        self,
        path: str | os.PathLike,
        *extra: fem.Function,
        name: str | None = None,
        quantiles: ArrayLike = (0.025, 0.975),
    ) -> None:
        """Write a field's MAP point, mean, deviation and quantiles, and `extra`, to a .pvd."""
        write_fields(self._field(name), path, extra, np.ravel(quantiles).tolist())

    def _chosen(self, name: str | None) -> str:
        return chosen(name, list(self.record.fields.orders), self.record.scalars)

    def _field(self, name: str | None) -> FieldDraws:
        if (name := self._chosen(name)) in self.record.scalars:
            raise ValueError(f"{name} is a scalar, not a field: read run.quantities[{name!r}]")
        return FieldDraws(self.record, name)

    def _scalar(self, name: str) -> np.ndarray:
        self.record.require_draws()
        return self.record.read(ScalarVariables.of(name).draws)

    def _function(self, name: str, values: np.ndarray, label: str) -> fem.Function:
        return self.record.fields.orders[name].function(values, titled(name, label))
