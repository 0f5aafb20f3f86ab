"""Values at points, as a sparse matrix on the degrees of freedom."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from scipy import sparse

from rmhmc_fenics.core.layout import Layout
from rmhmc_fenics.core.parallel import together
from rmhmc_fenics.fem.locate import Located, locate


def evaluation_matrix(
    space: fem.FunctionSpace,
    points: np.ndarray,
    numbers: np.ndarray,
    layout: Layout,
    components: np.ndarray | int = 0,
    tolerance: float | None = None,
    label: Callable[[int], str] | None = None,
) -> sparse.csr_array:
    """This rank's columns of the matrix that takes a vector to its values at points. Collective.

    Args:
        space: Any space.
        points: One row each, the same on every rank.
        numbers: The vector's global number of each owned and ghost degree of freedom.
        layout: The vector's layout.
        components: Which entry of the function's flattened value each point reads.
        tolerance: How far outside the mesh a point may lie.
        label: Says in a message whose point a row is. By default the row's number does.
    """
    if space.ufl_element().has_custom_quadrature:  # DOLFINx would crash
        raise ValueError("A Function in a quadrature space has no values at other points")
    places = np.column_stack([points, np.broadcast_to(components, len(points))])
    _, first, repeats = np.unique(places, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    first, repeats = first[order], np.argsort(order)[repeats.ravel()]

    def name(row: int) -> str:
        return f"of {label(first[row])}" if label else f"in row {first[row]} (counting from 0)"

    found = locate(space.mesh, points[first], tolerance, name)
    size = space.dofmap.bs
    blocks = space.dofmap.list[found.cells]
    dofs = (size * blocks[:, :, None] + np.arange(size)).reshape(-1, size * blocks.shape[1])
    probe = fem.Function(space)
    with together(layout.comm):
        wanted = places[first[found.rows], -1].astype(int)
        weights = _basis_values(probe, found, dofs, wanted)
    mine = (weights.ravel(), np.repeat(found.rows, dofs.shape[1]), numbers[dofs].ravel())
    values, rows, columns = map(np.concatenate, zip(*layout.comm.allgather(mine), strict=True))
    kept = (columns >= layout.start) & (columns < layout.stop) & (values != 0)
    return sparse.csr_array(
        (values[kept], (rows[kept], columns[kept] - layout.start)),
        shape=(len(first), layout.local_size),
    )[repeats]


def _basis_values(
    probe: fem.Function, found: Located, dofs: np.ndarray, components: np.ndarray
) -> np.ndarray:
    """Evaluate basis functions through `Function.eval`, which knows every element's maps."""
    parts = _unmixed(probe)
    entries = probe.x.array
    weights = np.empty(dofs.shape)
    for batch in _batches_sharing_no_dof(dofs):
        positions, cells = found.positions[batch], found.cells[batch]
        for column, basis in enumerate(dofs[batch].T):
            entries[basis] = 1.0
            values = np.hstack([f.eval(positions, cells).reshape(len(batch), -1) for f in parts])
            weights[batch, column] = values[np.arange(len(batch)), components[batch]]
            entries[basis] = 0.0
    return weights


def _unmixed(function: fem.Function) -> list[fem.Function]:
    if not function.function_space.ufl_element().is_mixed:
        return [function]
    return [leaf for part in function.split() for leaf in _unmixed(part)]


def _batches_sharing_no_dof(dofs: np.ndarray) -> list[np.ndarray]:
    batches: list[list[int]] = []
    batches_of: dict[int, set[int]] = {}
    for row, cell_dofs in enumerate(dofs.tolist()):
        taken = set().union(*(batches_of.get(dof, ()) for dof in cell_dofs))
        batch = next(number for number in range(len(batches) + 1) if number not in taken)
        if batch == len(batches):
            batches.append([])
        batches[batch].append(row)
        for dof in cell_dofs:
            batches_of.setdefault(dof, set()).add(batch)
    return [np.array(batch) for batch in batches]
