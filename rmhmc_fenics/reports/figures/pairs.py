"""The pair plot of the scalars."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from rmhmc_fenics.reports.scalars import ScalarDraws
from rmhmc_fenics.runs.draws.labels import Labels
from rmhmc_fenics.runs.draws.variables import PRIOR_SCORES

_MOST_SCALARS = 12  # more would leave each panel too small to read
_MOST_ROOMY = 3  # scalars; among more, a panel is too narrow for a long title or for inner ticks
_MOST_DOTS = 1500  # in a panel: more hide each other, and enlarge a PDF
_BINS = 35  # of a histogram: detail against noise
_LOG_SCALE_FROM = 30.0  # largest over smallest draw: beyond it, small ones crowd into a few bins


def draw_pairs(panel: Any, scalars: list[ScalarDraws], labels: Labels) -> None:
    """Draw each posterior with its prior on the diagonal, and the draws of each pair below it."""
    shown = scalars[:_MOST_SCALARS]
    if len(shown) < len(scalars):
        panel.suptitle(f"The first {len(shown)} of {len(scalars)} scalars")
    grid = panel.subplots(len(shown), len(shown), sharex="col", squeeze=False)
    names, is_roomy = (
        [labels.with_unit(one.label, one.name) for one in shown],
        len(shown) <= _MOST_ROOMY,
    )
    names = names if is_roomy else [name.replace(" [", "\n[") for name in names]
    windows = [_window(one.values) for one in shown]
    for (row, column), axes in np.ndenumerate(grid):
        axes.set_visible(column <= row)
        axes.tick_params(labelsize=8 if is_roomy else 6, labelleft=is_roomy or not column)
        if column == row:
            _marginal(axes, shown[row], *windows[row], is_roomy)
        elif column < row:
            stride = -(-shown[row].values.size // _MOST_DOTS)
            axes.plot(
                *(shown[i].values.ravel()[::stride] for i in (column, row)), ".", ms=1.5, alpha=0.5
            )
            edges, scale = windows[row]
            axes.set(yscale=scale, ylim=edges[[0, -1]], ylabel="" if column else names[row])
        if row == len(shown) - 1:
            axes.set_xlabel(names[column])
        if not is_roomy:
            axes.minorticks_off()
            axes.tick_params("x", labelrotation=90)
            for axis in (axes.xaxis, axes.yaxis):
                axis.label.set_size(7)
    grid[0, 0].set_ylabel("probability")
    if not is_roomy:  # the last panel has no room beside it
        grid[-1, -1].texts[0].set(position=(1, 1.05), ha="right", va="bottom")
    if len(shown) > 1:
        panel.legend(*grid[0, 0].get_legend_handles_labels(), loc="upper right")
    else:
        grid[0, 0].legend()


def _window(values: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the edges of a histogram's bins, and the scale of its axis."""
    low, high = np.quantile(values, [0.001, 0.999])
    if low > 0 and high > _LOG_SCALE_FROM * low:
        return np.geomspace(low / 1.5, high * 1.5, _BINS + 1), "log"
    margin = (high - low) / 6 or abs(low) / 100 or 1.0
    return np.linspace(low - margin, high + margin, _BINS + 1), "linear"


def _marginal(axes: Any, one: ScalarDraws, edges: np.ndarray, scale: str, is_roomy: bool) -> None:
    counts, _ = np.histogram(one.values, edges)
    axes.stairs(counts / one.values.size, edges, fill=True, alpha=0.6, label="posterior")
    shares = np.diff(ndtr(np.interp(edges, one.prior, PRIOR_SCORES)))
    axes.plot((edges[1:] + edges[:-1]) / 2, shares, color="C1", label="prior")
    axes.set(xscale=scale, xlim=edges[[0, -1]], yticks=[])
    if scale == "linear":
        axes.locator_params("x", nbins=4)
    low, high = one.prior_interval()
    digits = 3 + max(int(np.log10(max(abs(low), abs(high)) / (high - low))), 0)
    interval = f"{low:.{digits}g} to {high:.{digits}g}"
    if is_roomy:
        axes.set_title(f"{one.label}; prior's 95%: {interval}", fontsize=9)
    else:  # beside the panel, where there is no other
        words = f"{one.label}\nprior's 95%:\n{interval}"
        axes.text(1.05, 1, words, transform=axes.transAxes, va="top", size=7, in_layout=False)
