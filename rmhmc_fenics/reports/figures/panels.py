"""A figure that needs no screen, and a field in it: a curve in 1D, and else coloured maps."""

import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axis import Axis, Tick
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from rmhmc_fenics.reports.figures.sections import Section
from rmhmc_fenics.runs.draws.labels import LENGTH, Labels

_DPI = 110  # the report is then about 1,200 pixels wide: sharpness against the file's size
# Width over height, by whether it is one of three slices. Beyond the true shapes, the short axis
# is stretched.
_TRUE_SHAPES = {False: (1 / 3, 8.0), True: (1 / 2, 2.0)}
_STRETCHED_SHAPES = {False: (1 / 2, 4.0), True: (0.7, 1.4)}
_WIDE = 2.2  # width over height: a wider field would be too flat in half a row
_WIDTH, _WIDE_WIDTH, _HEIGHT = 3.6, 8.2, 2.9  # inches: with labels, a row fits a page 11 wide
_LABELS_WIDTH, _LABELS_HEIGHT = 1.9, 1.0  # inches, for ticks, titles and the colour bar


class InlineFigure(Figure):
    """A figure that shows in a notebook even if pyplot was never loaded."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=_DPI)
        return image.getvalue()

    def finished(self, path: str | os.PathLike | None) -> Figure:
        """Return the figure, and write it if there is a path. Users' dollar signs stay text."""
        # Only what a formatter writes is mathematics, as on a logarithmic axis.
        of_ticks = {text for tick in self.findobj(Tick) for text in tick.findobj(Text)}
        of_ticks |= {axis.get_offset_text() for axis in self.findobj(Axis)}
        for text in set(self.findobj(Text)) - of_ticks:
            text.set(parse_math=False, usetex=False)
        if path is not None:
            file = Path(path).expanduser()
            file.parent.mkdir(parents=True, exist_ok=True)
            self.savefig(file, dpi=_DPI)
        return self


def plain_ticks(axis: Any, bins: int) -> None:
    """Label an axis with whole values, as on a map, in place of an offset in a corner."""
    axis.get_major_locator().set_params(nbins=bins, min_n_ticks=2)
    axis.get_major_formatter().set_useOffset(False)
    axis.get_major_formatter().set_powerlimits((-3, 9))


@dataclass(frozen=True)
class Panel:
    """One field in a figure.

    Attributes:
        quantity: The label of its colour bar.
        limits: The ends of its colour scale, by default those of its values.
        points: Points to mark, in a slice as if they were all in its plane.
    """

    title: str
    quantity: str
    sections: list[Section]
    is_logarithmic: bool = False
    limits: tuple[float, float] | None = None
    points: np.ndarray | None = None

    @property
    def value_range(self) -> tuple[float, float]:
        """The least and the greatest of the field's finite values."""
        values = np.concatenate([one.values.ravel() for one in self.sections])
        values = values[np.isfinite(values)]
        return (values.min(), values.max()) if len(values) else (1.0, 1.0)

    @property
    def shapes(self) -> list[float]:
        """The width over the height of each section, as drawn."""
        return [_shape(one) for one in self.sections]

    @property
    def is_wide(self) -> bool:
        """Whether the panel needs a row to itself."""
        return sum(self.shapes) > _WIDE or len(self.sections) > 1

    @property
    def box_height(self) -> float:
        """The height of the panel's axes, in inches."""
        width = _WIDE_WIDTH - 0.9 * (len(self.sections) - 1) if self.is_wide else _WIDTH
        return min(_HEIGHT, width / sum(self.shapes))


def grid_of(panels: list[Panel], most_columns: int) -> tuple[int, float, list[float]]:
    """Lay out panels: return the number of columns, the width, and each row's height."""
    is_wide = any(panel.is_wide for panel in panels)
    columns = 1 if is_wide else min(len(panels), most_columns)
    heights = [p.box_height + _LABELS_HEIGHT + 0.3 * (len(p.sections) > 1) for p in panels]
    rows = [max(heights[first : first + columns]) for first in range(0, len(panels), columns)]
    return columns, columns * ((_WIDE_WIDTH if is_wide else _WIDTH) + _LABELS_WIDTH), rows


def draw_panel(place: Any, panel: Panel, labels: Labels) -> None:
    """Draw a panel into a subfigure."""
    first = panel.sections[0]
    is_surface = len(first.axes) == 3 and not _is_curve(first)
    row = place.subplots(
        1,
        len(panel.sections),
        squeeze=False,
        width_ratios=panel.shapes,
        subplot_kw={"projection": "3d" if is_surface else None},
    )[0]
    (place.suptitle if first.plane else row[0].set_title)(panel.title)
    if _is_curve(first):
        _curve(row[0], panel, labels)
        return
    norm = (colors.LogNorm if panel.is_logarithmic else colors.Normalize)(*_limits(panel))
    for axes, section in zip(row, panel.sections, strict=True):
        coloured = (_surface if is_surface else _map)(axes, section, panel, labels)
        coloured.set_norm(norm)
        if panel.points is not None:
            _mark(axes, section, panel.points)
    inch = 1 / (panel.box_height * panel.shapes[-1])
    beside = row[-1].inset_axes([1 + (0.5 if is_surface else 0.12) * inch, 0, 0.14 * inch, 1])
    bar = place.colorbar(coloured, cax=beside, label=panel.quantity)
    _value_ticks(bar.ax.yaxis, panel)


def _mark(axes: Any, section: Section, points: np.ndarray) -> None:
    """Mark points. Those beside a slice are left out, and those on its edge are drawn whole."""
    places, corners = points[:, section.axes], section.corners[..., section.axes]
    gaps = np.abs(places - np.clip(places, corners.min(axis=(0, 1)), corners.max(axis=(0, 1))))
    near = places[(gaps <= 0.02 * section.extents).all(axis=1)]
    style = {"ms": 3, "mfc": "white", "mec": "black", "mew": 0.5, "zorder": 10}
    axes.plot(*near.T, "o", scalex=False, scaley=False, clip_on=False, **style)


def _is_curve(section: Section) -> bool:
    return section.corners.shape[1] == 2


def _shape(section: Section) -> float:
    if _is_curve(section) or len(section.axes) == 3:
        return 1.3
    shape, is_slice = section.extents[0] / section.extents[1], section.plane is not None
    least, most = _TRUE_SHAPES[is_slice]
    return shape if least <= shape <= most else np.clip(shape, *_STRETCHED_SHAPES[is_slice])


def _limits(panel: Panel) -> tuple[float, float]:
    """Return the colour scale's ends, widened for a field that is constant but for rounding."""
    low, high = panel.limits or panel.value_range
    margin = (0.01 * abs(high) or 1.0) if high - low <= 1e-12 * abs(high) else 0.0
    return low - margin, high + margin


def _value_ticks(axis: Any, panel: Panel) -> None:
    low, high = _limits(panel)
    if not panel.is_logarithmic:
        plain_ticks(axis, 6)
    elif high < 100 * low:
        is_narrow = high < 10 * low
        axis.set_major_locator(
            ticker.MaxNLocator(6) if is_narrow else ticker.LogLocator(subs=(1, 2, 5))
        )
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:.6g}"))
        axis.set_minor_locator(ticker.NullLocator())


def _curve(axes: Any, panel: Panel, labels: Labels) -> None:
    (section,) = panel.sections
    along = section.axes[int(section.extents.argmax())]
    x = section.corners[..., along]
    order = np.lexsort((np.repeat(x.mean(axis=1), 2), x.ravel()))
    axes.plot(x.ravel()[order], section.values.ravel()[order])
    axes.set(xlabel=labels.with_unit("xyz"[along], LENGTH), ylabel=panel.quantity)
    axes.set_yscale("log" if panel.is_logarithmic else "linear")
    if panel.limits:
        axes.update_datalim([(x.min(), limit) for limit in panel.limits])
    plain_ticks(axes.xaxis, _bins(x, _WIDTH))
    _value_ticks(axes.yaxis, panel)
    if panel.points is not None:
        places = panel.points[:, along]
        axes.plot(places, 0 * places, "k|", transform=axes.get_xaxis_transform())


def _map(axes: Any, section: Section, panel: Panel, labels: Labels) -> Any:
    x, y = section.corners.reshape(-1, 3).T[list(section.axes)]
    triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    coloured = axes.tripcolor(triangles, section.values.ravel(), shading="gouraud")
    shape, names = _shape(section), [labels.with_unit("xyz"[i], LENGTH) for i in section.axes]
    stretch = section.extents[0] / section.extents[1] / shape
    if not np.isclose(stretch, 1):
        names[int(stretch > 1)] += f"\nstretched {max(stretch, 1 / stretch):.3g} times"
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), xlabel=names[0], ylabel=names[1])
    axes.set_aspect(stretch)
    plain_ticks(axes.xaxis, _bins(x, panel.box_height * shape))
    plain_ticks(axes.yaxis, max(round(1.8 * panel.box_height), 2))
    if section.plane:
        across, place = section.plane
        digits = 3 + max(int(np.log10(abs(place) / section.extents.min() or 1)), 0)
        text = f"{'xyz'[across]} = {place:.{digits}g} {labels.unit(LENGTH)}"
        axes.set_title(text.strip(), fontsize="medium")
    return coloured


def _surface(axes: Any, section: Section, panel: Panel, labels: Labels) -> Any:
    coloured = Poly3DCollection(
        section.corners, array=section.values.mean(axis=1), antialiased=False
    )
    axes.add_collection3d(coloured)
    axes.auto_scale_xyz(*section.corners.reshape(-1, 3).T)
    axes.set(**{f"{name}label": labels.with_unit(name, LENGTH) for name in "xyz"}, aspect="equal")
    axes.computed_zorder = False
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        plain_ticks(axis, 3)
    return coloured


def _bins(coordinates: np.ndarray, inches: float) -> int:
    """Return the number of ticks that fit side by side."""
    size, step = np.abs(coordinates).max(), np.ptp(coordinates) / 10
    digits = 2 + max(np.log10(size), 0) + np.clip(-np.log10(step), 0, 4)
    return int(np.clip(inches / (0.09 * digits + 0.1), 1, 8))
