"""Drawing fields: a curve in 1D, a coloured mesh in 2D, the surface in 3D."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import basix
import numpy as np
from dolfinx import fem, mesh
from numpy.typing import ArrayLike

from rmhmc_fenics.core.parallel import on_root, shared_comm
from rmhmc_fenics.fem.spaces import owned_cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

_AROUND = {2: [0, 1], 3: [0, 1, 2], 4: [0, 1, 3, 2]}


@dataclass(frozen=True)
class Patches:
    """A field on the cells, or in 3D on the boundary's facets: corners and the values there."""

    corners: np.ndarray
    values: np.ndarray


def gather(function: fem.Function) -> Patches:
    """The patches of all ranks on rank 0, and none elsewhere. Collective."""
    space = function.function_space
    domain, topology = space.mesh, space.mesh.topology
    dim = min(topology.dim, 2)
    topology.create_connectivity(dim, topology.dim)
    topology.create_entity_permutations()
    if topology.dim < 3:
        cells = entities = np.arange(owned_cells(space), dtype=np.int32)
    else:
        entities, links = mesh.exterior_facet_indices(topology), topology.connectivity(2, 3)
        cells = links.array[links.offsets[entities]]
    order = _AROUND[len(basix.topology(domain.basix_cell())[dim][0])]
    corners = domain.geometry.x[mesh.entities_to_geometry(domain, dim, entities)[:, order]]
    values = np.empty(corners.shape[:2])
    if len(cells):
        values.flat = function.eval(corners.reshape(-1, 3), np.repeat(cells, len(order)))
    parts = domain.comm.gather((corners[..., : domain.geometry.dim], values))
    return Patches(*map(np.concatenate, zip(*(parts or [(corners[:0], values[:0])]), strict=True)))


def draw(
    figure: "Figure | SubFigure",
    place: Any,
    patches: Patches,
    title: str,
    points: np.ndarray | None = None,
    limits: tuple[float, float] | None = None,
) -> Any:
    """Add axes with the field, and the points as dots."""
    from matplotlib.tri import Triangulation
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    corners, values = patches.corners, patches.values
    gdim, width = corners.shape[2], corners.shape[1]
    axes: Any = figure.add_subplot(place, title=title, projection="3d" if gdim == 3 else None)
    flat = corners.reshape(-1, gdim)
    if width == 2:
        order = np.lexsort((np.repeat(corners[..., 0].mean(axis=1), 2), flat[:, 0]))
        axes.plot(flat[order, 0], values.ravel()[order])
        axes.set_xlabel("x")
        if points is not None:
            axes.plot(points[:, 0], 0 * points[:, 0], "k|", transform=axes.get_xaxis_transform())
        return axes
    if gdim == 2:
        fan = [[0, 1, 2]] if width == 3 else [[0, 1, 2], [0, 2, 3]]
        triangles = np.arange(len(flat)).reshape(-1, width)[:, fan].reshape(-1, 3)
        colours = axes.tripcolor(
            Triangulation(flat[:, 0], flat[:, 1], triangles), values.ravel(), shading="gouraud"
        )
    else:
        colours = Poly3DCollection(corners, array=values.mean(axis=1), antialiased=False)
        axes.add_collection3d(colours)
        axes.auto_scale_xyz(*flat.T)
        axes.view_init(elev=25, azim=20, vertical_axis="y")
        for name, share in zip(
            "xyz", np.ptp(flat, axis=0) / np.ptp(flat, axis=0).max(), strict=True
        ):
            axes.locator_params(name, nbins=max(round(4 * share), 1), min_n_ticks=1)
        axes.computed_zorder = False
    axes.set_aspect("equal")
    colours.set_clim(*(limits or (values.min(), values.max())))
    figure.colorbar(colours, ax=axes, shrink=0.7)
    if points is not None:
        axes.plot(*points.T[:gdim], "o", ms=2.5, mfc="white", mec="black", mew=0.5, zorder=10)
    return axes


def save(figure: "Figure", path: str | os.PathLike) -> None:
    """Write a figure, and its folder if need be."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def plot_fields(
    path: str | os.PathLike,
    fields: dict[str, fem.Function],
    *,
    points: ArrayLike | None = None,
    same_scale: int = 0,
) -> None:
    """Draw scalar Functions side by side into an image file. Collective; needs no screen.

    Args:
        path: The file, whose ending gives the format.
        fields: Titles and Functions, which may be on different meshes.
        points: Marked on the last field, such as the sensors.
        same_scale: This many of the first fields share their colour scale.
    """
    if not fields or any(f.function_space.value_shape for f in fields.values()):
        raise ValueError("fields must map titles to scalar Functions")
    gathered = {title: gather(function) for title, function in fields.items()}
    marks = None if points is None else np.reshape(points, (len(np.asarray(points)), -1))

    def compose() -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(4.6 * len(gathered), 3.6), layout="constrained")
        grid = figure.add_gridspec(1, len(gathered))
        shared = [patches.values for patches in gathered.values()][:same_scale]
        for index, (title, patches) in enumerate(gathered.items()):
            limits = None
            if index < same_scale:
                limits = min(v.min() for v in shared), max(v.max() for v in shared)
            draw(
                figure,
                grid[index],
                patches,
                title,
                marks if index == len(fields) - 1 else None,
                limits,
            )
        save(figure, path)

    on_root(shared_comm(next(iter(fields.values())).function_space.mesh.comm), compose)
