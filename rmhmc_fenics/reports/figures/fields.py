"""A picture of any scalar Functions."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import shared_comm, together
from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.reports.figures.sections import Section, most_unusual_point, sections
from rmhmc_fenics.runs.draws.labels import Labels, Texts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_fields(
    *given: Any,
    fields: Mapping[str, fem.Function] | None = None,
    path: str | os.PathLike | None = None,
    points: ArrayLike | None = None,
    same_scale: int = 0,
    units: Texts | None = None,
    log_of: Texts | None = None,
    through: ArrayLike | None = None,
) -> "Figure | None":
    """Draw scalar Functions side by side, in 3D as three slices each. Collective; needs no screen.

    Args:
        given: `fields`, and `path` before or after them.
        fields: Titles and Functions, which may be on different meshes.
        path: A file to write the figure to, whose ending gives the format.
        points: Marked on the last field, such as the sensors.
        same_scale: This many of the first fields share their colour scale.
        units: By title, by a name in `log_of`, and as "x" for the coordinates.
        log_of: For the title of a logarithm, the name of what it is the logarithm of. That is then
            shown, on a logarithmic scale.
        through: A point on all slices. By default where the first field is most unusual.

    Returns:
        The figure, on the mesh's first rank, and None on the others.
    """
    fields, path = _fields_and_path([one for one in (*given, fields, path) if one is not None])
    labels = Labels().updated(units, log_of, fields)
    marks = None if points is None else as_points(points)
    first = next(iter(fields.values()))
    centre = slice_point(first, through)
    drawn = {title: sections(function, centre) for title, function in fields.items()}
    with together(comm := shared_comm(first.function_space.mesh.comm)):
        if comm.rank == 0:
            return _figure(drawn, labels, marks, same_scale, path)
    return None


def slice_point(function: fem.Function, through: ArrayLike | None) -> np.ndarray:
    """Return the point that slices go through: the user's, or one worth a look. Collective."""
    if through is None:
        return most_unusual_point(function)
    if (point := checks.finite_array("through", through)).shape != (3,):
        raise ValueError(f"through must be one point (x, y, z), got {through!r}")
    return point


def _fields_and_path(given: list[Any]) -> tuple[Mapping[str, fem.Function], Any]:
    paths = [one for one in given if isinstance(one, str | os.PathLike)]
    dicts = [one for one in given if isinstance(one, Mapping)]
    if len(dicts) != 1 or len(paths) > 1 or len(given) > 1 + len(paths):
        raise TypeError("plot_fields takes one dict from titles to Functions, and at most one path")
    is_scalar = [isinstance(f, fem.Function) and not f.ufl_shape for f in dicts[0].values()]
    if not is_scalar or not all(is_scalar):
        raise ValueError("fields must map titles to scalar Functions")
    return dicts[0], paths[0] if paths else None


def _figure(
    drawn: dict[str, list[Section]],
    labels: Labels,
    marks: np.ndarray | None,
    same_scale: int,
    path: str | os.PathLike | None,
) -> "Figure":
    from rmhmc_fenics.reports.figures.panels import InlineFigure, Panel, draw_panel, grid_of

    panels = []
    for title, parts in drawn.items():
        is_log = title in labels.log_of
        quantity = labels.with_unit(labels.log_of.get(title, title))
        panels.append(Panel(title, quantity, [p.exp() if is_log else p for p in parts], is_log))
    if shared := panels[:same_scale]:
        if len({panel.is_logarithmic for panel in shared}) > 1:
            raise ValueError("Of the fields that share their scale, all or none must be in log_of")
        ranges = np.array([panel.value_range for panel in shared])
        panels[:same_scale] = [replace(p, limits=(ranges.min(), ranges.max())) for p in shared]
    if marks is not None:
        panels[-1] = replace(panels[-1], points=np.pad(marks, ((0, 0), (0, 3 - marks.shape[1]))))
    columns, width, heights = grid_of(panels, most_columns=2 if len(panels) == 4 else 3)
    figure = InlineFigure(width, sum(heights))
    places = figure.subfigures(len(heights), columns, squeeze=False, height_ratios=heights)
    for place, panel in zip(places.flat, panels, strict=False):
        draw_panel(place, panel, labels)
    return figure.finished(path)
