"""Finding the one cell, on one rank, that holds each point."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry, mesh
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.fem import internals
from rmhmc_fenics.fem.spaces import input_cell_numbers

# How far a point may be moved unless the user says. A circle of 16 chords lies within 5% of a
# chord's length of its polygon.
_SHARE_OF_CELL = 0.05
_SHARE_OF_MESH = 0.01  # so that a coarse cell cannot excuse a sensor that is plainly misplaced
_SHARE_OF_DEPTH = 0.15  # beyond which a move is warned of
_ROUNDING = 1e-9  # of the mesh's extent or of the reference cell: far below any cell's size
_ULPS = 16  # of a coordinate, for meshes that lie far from the origin
_NEAR_CELLS = 200  # searched for a refused point's distance, which only its message needs
_BULGE = 0.25  # of a curved cell's diameter: how far it may reach past the box of its nodes
_DIFFERENCE = 1e-4  # in the reference cell, for slopes that are right to 1e-8
_MOST_STEPS = 30  # each gains a digit or more for a point within a cell's tolerance


@dataclass(frozen=True)
class Located:
    """The points that fell to this rank: their rows, cells and positions in the mesh."""

    rows: np.ndarray
    cells: np.ndarray
    positions: np.ndarray


def as_points(points: ArrayLike) -> np.ndarray:
    """Points as finite rows of one to three coordinates."""
    array = checks.finite_array("points", points)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        raise ValueError(f"points must have shape (K, gdim), or (K,) in 1D, got {array.shape}")
    return array


def locate(
    domain: mesh.Mesh, points: np.ndarray, tolerance: float | None, name: Callable[[int], str]
) -> Located:
    """Give each point to its nearest cell; among equals, to the first of the input. Collective.

    Args:
        name: Tells a message which point a row is, as in "in row 3".

    Raises:
        ValueError: On every rank, if a point is farther from the mesh than the tolerance.
    """
    points = _in_three_dimensions(points, domain.geometry.dim)
    cells = _Cells(domain, tolerance, name)
    padding = cells.reach.max(initial=0.0) + cells.bulge
    tree = geometry.bb_tree(domain, domain.topology.dim, padding=padding, entities=cells.owned)
    candidates = geometry.compute_collisions_points(tree, points)
    offers = [cells.best_offer(point, candidates.links(row)) for row, point in enumerate(points)]
    distances, inputs, chosen = np.reshape([offer[:3] for offer in offers], (-1, 3)).T

    least = total(domain.comm, distances.copy(), MPI.MIN)
    outside = np.flatnonzero(np.isinf(least))
    if len(outside):
        raise ValueError(cells.refusal(points, outside))
    inputs[distances > least + cells.rounding / 2] = np.inf
    rows = np.flatnonzero(inputs == total(domain.comm, inputs.copy(), MPI.MIN))
    positions = np.reshape([offers[row][3] for row in rows], (-1, 3))
    found = Located(rows, chosen[rows].astype(np.int32), positions)
    if tolerance is None and (least > cells.rounding).any():
        cells.warn_of_long_moves(points, found)
    return found


def coordinate_rounding(comm: MPI.Intracomm, points: np.ndarray) -> tuple[float, float]:
    """Return the extent of all ranks' points, and the distance within which two count as one."""
    low = total(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    high = total(comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
    extent = float(np.linalg.norm(high - low))
    return extent, _ROUNDING * extent + _ULPS * float(np.spacing(np.abs([low, high]).max()))


def point_label(point: ArrayLike, resolution: float = 0.0) -> str:
    """Its coordinates as text, with the digits that show a length of `resolution`."""
    coordinates = np.ravel(point).tolist()
    if resolution > 0:
        coordinates = [round(x, -math.floor(math.log10(resolution))) + 0.0 for x in coordinates]
    return f"({', '.join(f'{x:.12g}' for x in coordinates)})"


def _shift_to_hull(nodes: np.ndarray, point: np.ndarray) -> np.ndarray:
    """DOLFINx's search has absolute tolerances: it fails in small cells, and crashes in large."""
    offsets = nodes - point
    scale = np.abs(offsets).max()
    return scale * geometry.compute_distance_gjk(offsets / scale, np.zeros(3))


def _in_three_dimensions(points: np.ndarray, gdim: int) -> np.ndarray:
    if points.shape[1] < gdim or points[:, gdim:].any():
        raise ValueError(
            f"points have {points.shape[1]} coordinate(s) each, but the mesh has {gdim}: "
            f"give an array of shape (K, {gdim})"
        )
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


class _Cells:
    """This rank's cells, and how far outside each a point may lie."""

    def __init__(
        self, domain: mesh.Mesh, tolerance: float | None, name: Callable[[int], str]
    ) -> None:
        self._domain, self._name = domain, name
        topology, nodes = domain.topology, domain.geometry.x
        self.owned = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
        self._inputs = input_cell_numbers(domain)
        self._nodes = internals.cell_nodes(domain)
        self._map = internals.coordinate_map(domain)
        self._simplex = len(basix.geometry(domain.basix_cell())) == topology.dim + 1
        extent, self.rounding = coordinate_rounding(domain.comm, nodes)
        if tolerance is not None:
            reach = np.full(len(self.owned), tolerance)
        elif domain.geometry.dim == 1:
            reach = np.zeros(len(self.owned))  # an interval has no curved surface
        else:
            diameters = domain.h(topology.dim, self.owned)
            reach = np.minimum(_SHARE_OF_CELL * diameters, _SHARE_OF_MESH * extent)
        self.reach = np.maximum(reach, self.rounding)
        self._corners = basix.geometry(domain.basix_cell())
        self.bulge = 0.0
        if self._map.degree > 1:
            self.bulge = _BULGE * domain.h(topology.dim, self.owned).max(initial=0.0)

    def best_offer(
        self, point: np.ndarray, cells: np.ndarray
    ) -> tuple[float, float, int, np.ndarray]:
        """Distance, input number, local number and nearest point of the best cell in reach."""
        offers, x = [], self._domain.geometry.x
        for cell in sorted(cells, key=self._inputs.__getitem__):
            if self._holds(x[self._nodes[cell]], point):
                return 0.0, float(self._inputs[cell]), cell, point
        for cell in cells:
            shift = self._shift_to_cell(x[self._nodes[cell]], point)
            distance = float(np.linalg.norm(shift))
            if distance <= self.reach[cell]:
                distance = max(distance, self.rounding)
                offers.append((distance, float(self._inputs[cell]), cell, point + shift))
        if not offers:
            return np.inf, np.inf, -1, point
        least = min(offer[0] for offer in offers)
        equals = (offer for offer in offers if offer[0] <= least + self.rounding / 2)
        return min(equals, key=lambda offer: offer[1])

    def _shift_to_cell(self, nodes: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The way to the cell's nearest point. A curved cell is not the hull of its nodes."""
        if self._map.degree == 1:
            return _shift_to_hull(nodes, point)
        gdim, corners = self._domain.geometry.dim, self._corners
        offsets = np.ascontiguousarray((nodes - point)[:, :gdim])
        size, place = np.abs(offsets).max(), corners.mean(axis=0)
        stencil = _DIFFERENCE * np.vstack([np.eye(len(place)), -np.eye(len(place)), 0 * place])
        # Gauss-Newton: the nearest point of the cell's tangent, by its weights for the corners.
        for _ in range(_MOST_STEPS):
            *around, here = self._map.push_forward(place + stencil, offsets) / size
            slopes = np.subtract(*np.split(np.array(around), 2)) / (2 * _DIFFERENCE)
            tangent = here + (corners - place) @ slopes
            weights = nnls(np.vstack([tangent.T, np.ones(len(corners))]), np.eye(gdim + 1)[-1])[0]
            place, before = weights @ corners / weights.sum(), place
            if np.abs(place - before).max() < _ROUNDING:
                break
        return np.pad(self._map.push_forward(place[None], offsets)[0], (0, 3 - gdim))

    def _holds(self, nodes: np.ndarray, point: np.ndarray) -> bool:
        gdim = self._domain.geometry.dim
        if gdim != self._domain.topology.dim:
            return False
        local, offset = (nodes - nodes[0])[:, :gdim], (point - nodes[0])[None, :gdim]
        try:
            (reference,) = self._map.pull_back(offset, np.ascontiguousarray(local))
        except RuntimeError:
            return False
        reference = reference.tolist()
        excess = max(-min(reference), (sum(reference) if self._simplex else max(reference)) - 1)
        return excess <= _ROUNDING or bool(
            excess
            <= _ROUNDING + _ULPS * np.spacing(np.abs(point).max()) / np.ptp(local, axis=0).min()
        )

    def warn_of_long_moves(self, points: np.ndarray, found: Located) -> None:
        """A flat cell's diameter says little of what is near across it. Collective."""
        worst = (0.0, 0, 0.0)
        for row, cell, position in zip(found.rows, found.cells, found.positions, strict=True):
            shift = position - points[row]
            if (distance := float(np.linalg.norm(shift))) > self.rounding:
                nodes = self._domain.geometry.x[self._nodes[cell]]
                depth = np.ptp((nodes - position) @ shift) / distance
                if depth > self.rounding:  # a surface has none
                    worst = max(worst, (distance / depth, int(row), distance))
        share, row, distance = max(self._domain.comm.allgather(worst))
        if share > _SHARE_OF_DEPTH:
            warnings.warn(
                f"{self._named(points, row)} is outside the mesh, and was moved by {distance:.3g}, "
                f"which is {share:.0%} of the cell's depth. Check its sign and its units. If it is "
                "right, state a `tolerance`.",
                SamplingWarning,
                stacklevel=2,
            )

    def refusal(self, points: np.ndarray, outside: np.ndarray) -> str:
        """Return the message for points out of reach. Collective."""
        point, nodes = points[outside[0]], self._domain.geometry.x
        squares = np.square(nodes - point).sum(axis=1)[self._nodes[self.owned]].min(axis=1)
        near = [
            (
                float(np.linalg.norm(self._shift_to_cell(nodes[self._nodes[cell]], point))),
                self.reach[cell],
            )
            for cell in np.argsort(squares)[:_NEAR_CELLS]
        ]
        distance, reach = min(self._domain.comm.allgather(min(near, default=(np.inf, 0.0))))
        others = f" {len(outside) - 1} more point(s) are outside too." if len(outside) > 1 else ""
        return (
            f"{self._named(points, outside[0])} is outside the mesh at a distance of "
            f"{distance:.3g}; the tolerance there is {reach:.3g}.{others} Check the units and the "
            "order of the axes, or set a larger `tolerance`."
        )

    def _named(self, points: np.ndarray, row: int) -> str:
        place = point_label(points[row, : self._domain.geometry.dim])
        return f"The point {self._name(row)}, at {place},"
