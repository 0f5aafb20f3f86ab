"""The draws of a run, and what users make of them."""

import os
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.reports import costs, fields
from rmhmc_fenics.reports.paraview import write_fields
from rmhmc_fenics.reports.summary import Summary, summarise
from rmhmc_fenics.runs.record import MAP, Record
from rmhmc_fenics.runs.recorder import FIELD, PROBES

if TYPE_CHECKING:
    from xarray import DataTree


class Run:
    """What `sample` and `load` return. Arrays are by chain and draw, the same on every rank.

    Methods that involve the field are collective over the mesh's ranks. Of an unfinished run whose
    chains differ in length, the longest chains are cut to one length.
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    def __repr__(self) -> str:
        name = self._record.about["sampler"]["name"]
        return f"<Run of {name}: {self.chains} chain(s) of {self.draws} draws>"

    @property
    def space(self) -> fem.FunctionSpace:
        """The parameter's space."""
        return self._record.order.space

    @property
    def chains(self) -> int:
        """The number of chains."""
        return len(self._record.chains)

    @property
    def draws(self) -> int:
        """The number of draws in each."""
        return self._record.draws

    @property
    def complete(self) -> bool:
        """Whether every chain has all the draws that were asked for."""
        return min(self._record.completed) >= self._record.about["settings"]["draws"]

    @property
    def acceptance_rate(self) -> float:
        """The share of proposals that were accepted after warm-up."""
        return costs.acceptance_rate(self._record)

    @property
    def failures(self) -> dict[str, int]:
        """The proposals after warm-up that failed and so were rejected, by kind."""
        return costs.failures(self._record)

    @property
    def pde_solves(self) -> dict[str, int]:
        """Of "setup", "warmup" and "sampling", summed over the chains."""
        return costs.pde_solves(self._record)

    @property
    def seconds(self) -> dict[str, float]:
        """Of "setup", "warmup" and "sampling", summed over the chains."""
        return costs.seconds(self._record)

    @property
    def quantities(self) -> dict[str, np.ndarray]:
        """The draws of each quantity of interest, and of a `RegionPrior`'s "coefficients"."""
        names = [name for name in self._record.variables.names if name.startswith("posterior/")]
        kept = [name for name in names if name not in (FIELD, PROBES)]
        return {name.split("/")[1]: self._record.read(name) for name in kept}

    def at(self, points: ArrayLike, *, tolerance: float | None = None) -> np.ndarray:
        """u at points, with shape (chains, draws, points). `tolerance` is as for observations."""
        return fields.at(self._record, as_points(points), tolerance)

    def field(self, chain: int, draw: int) -> fem.Function:
        """One draw of u, counted as in the arrays."""
        return self._record.order.function(fields.one_draw(self._record, chain, draw), "u")

    def mean(self) -> fem.Function:
        """The posterior mean."""
        return self._record.order.function(fields.moments(self._record).mean, "mean")

    def std(self) -> fem.Function:
        """The posterior standard deviation at each degree of freedom."""
        return self._record.order.function(fields.moments(self._record).std(), "std")

    def quantile(self, q: float) -> fem.Function:
        """The posterior quantile at each degree of freedom, for q from 0 to 1."""
        (values,) = fields.quantiles(self._record, [q])
        return self._record.order.function(values, f"quantile_{q:g}")

    def map(self) -> fem.Function:
        """The MAP point that the sampler found."""
        if MAP not in self._record.constants:
            raise ValueError("This run has no MAP point: its sampler needs none, or was stopped")
        return self._record.order.function(self._record.constants[MAP], "map")

    def summary(self) -> Summary:
        """Convergence diagnostics, failures, cost and warnings. Print it. Not collective."""
        return summarise(self._record)

    def to_arviz(self, *, field: bool = False) -> "DataTree":
        """The run as ArviZ expects it, on every rank.

        Args:
            field: Add all of u to the probes. That is more than ArviZ's plots can show at once.
                Its order is not DOLFINx's: "constant_data" has the coordinates.
        """
        from rmhmc_fenics.reports.arviz_export import to_tree

        return to_tree(self._record, field)

    def plot_report(self, path: str | os.PathLike) -> None:
        """Draw one page: mean, deviation, traces, autocorrelation, spectrum and residuals."""
        from rmhmc_fenics.reports.page import draw_page

        draw_page(self._record, path)

    def write_fields(
        self, path: str | os.PathLike, *extra: fem.Function, quantiles: ArrayLike = (0.025, 0.975)
    ) -> None:
        """Write the MAP point, mean, deviation, quantiles and `extra` (in `space`) to a .pvd."""
        write_fields(self._record, path, extra, np.ravel(quantiles).tolist())
