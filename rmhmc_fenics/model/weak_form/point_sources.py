"""Wells, heaters and charges."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import same_everywhere
from rmhmc_fenics.fem.evaluation import evaluation_matrix
from rmhmc_fenics.fem.spaces import global_dofs, layout_of
from rmhmc_fenics.model.unknowns import Symbols
from rmhmc_fenics.model.weak_form.point_terms import Formula, entries_of

type PointSources = Sequence[tuple[ArrayLike, Any]]


def source_formulas(
    sources: PointSources | None, space: fem.FunctionSpace, symbols: Symbols, fixed: np.ndarray
) -> list[Formula]:
    """One for each source and component of the state. None acts on the `fixed` dofs. Collective."""
    formulas, size, layout = [], int(np.prod(space.value_shape)), layout_of(space)
    is_free = np.ones(layout.local_size)
    is_free[fixed] = 0.0
    sources = [] if sources is None else list(sources)
    points = _points(sources, space.mesh.geometry.dim)
    same_everywhere(layout.comm, "The points in point_sources", points.tobytes())
    for component in range(size if sources else 0):
        try:
            reads = evaluation_matrix(space, points, global_dofs(space), layout, component)
        except ValueError as error:
            reason = str(error).replace(", or set a larger `tolerance`", "")
            raise ValueError(f"A source in point_sources is misplaced. {reason}") from None
        spread = sparse.csc_array(sparse.diags_array(is_free) @ reads.T)
        for row, (_, strength) in enumerate(sources):
            name = f"The strength of point_sources[{row}]"
            entry = entries_of(name, strength, symbols, size)[component]
            column = sparse.csr_array(spread[:, row : row + 1])
            formulas.append(Formula(name, entry, points[row : row + 1], column))
    return formulas


def _points(sources: list, gdim: int) -> np.ndarray:
    points = np.zeros((len(sources), 3))
    for row, source in enumerate(sources):
        if not isinstance(source, tuple | list) or len(source) != 2:
            raise TypeError(f"point_sources must be a list of (point, strength), got {source!r}")
        point = np.atleast_1d(
            checks.finite_array(f"The point of point_sources[{row}]", source[0]).squeeze()
        )
        if point.ndim > 1 or not gdim <= len(point) <= 3 or point[gdim:].any():
            raise ValueError(
                f"The point of point_sources[{row}] must have {gdim} coordinate(s), as the mesh "
                f"has, got {source[0]!r}"
            )
        points[row, : len(point)] = point
    return points
