"""The conditions that act at points: Dirichlet values, and sources such as wells or heaters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import same_everywhere
from rmhmc_fenics.fem import internals
from rmhmc_fenics.fem.evaluation import evaluation_matrix
from rmhmc_fenics.fem.spaces import constrained_dofs, global_dofs, layout_of, leaves, owned_size
from rmhmc_fenics.model.unknowns import Symbols
from rmhmc_fenics.model.weak_form.point_terms import Formula, entries_of
from rmhmc_fenics.model.weak_form.symbols import held_by

type Condition = fem.DirichletBC | tuple[fem.DirichletBC, Any]
type PointSources = Sequence[tuple[ArrayLike, Any]]


class Dirichlet:
    """A PDE's Dirichlet conditions. Where they overlap the last holds, as in DOLFINx. Collective.

    A value g(u) makes its rows of the residual w - g(u).

    Attributes:
        bcs: All conditions, which say what is constrained.
        givens: The user's Constants and Functions that are their values.
        formulas: Those of the values that are not the conditions' own.
        varying: The owned degrees of freedom that have such a value.
    """

    def __init__(
        self, conditions: Sequence[Condition] | None, space: fem.FunctionSpace, symbols: Symbols
    ) -> None:
        listed = [conditions] if isinstance(conditions, fem.DirichletBC) else list(conditions or ())
        stated = [_checked(condition, space) for condition in listed]
        self.bcs = [_with_stand_in(bc, space, symbols) for bc in stated]
        self.givens = [bc.g for bc, own in zip(stated, self.bcs, strict=True) if bc is own]
        self.formulas: list[Formula] = []
        self.varying = np.empty(0, dtype=int)
        for index, condition in enumerate(listed):
            if not isinstance(condition, fem.DirichletBC):
                bc, later = self.bcs[index], self.bcs[index + 1 :]
                dofs = np.setdiff1d(constrained_dofs([bc]), constrained_dofs(later))
                self.varying = np.union1d(self.varying, dofs)
                name = f"The value of bcs[{index}]"
                self.formulas += _formulas(name, condition, dofs, space, symbols)


def _checked(condition: Any, space: fem.FunctionSpace) -> fem.DirichletBC:
    is_pair = isinstance(condition, tuple | list) and len(condition) == 2
    bc = condition[0] if is_pair else condition
    if not isinstance(bc, fem.DirichletBC):
        raise TypeError(
            "bcs must hold dolfinx DirichletBC objects, or pairs of one and a function of the "
            f"unknowns that gives its value, got {type(bc).__name__}"
        )
    # DOLFINx would skip such a condition in the matrix without a word.
    if internals.constrained_part(space, bc) is None:
        raise ValueError("A condition in bcs is not on state_space or one of its subspaces")
    return bc


def _with_stand_in(
    bc: fem.DirichletBC, space: fem.FunctionSpace, symbols: Symbols
) -> fem.DirichletBC:
    """Return the condition, or a copy on the stand-in if its value is a Constant that has one."""
    for constant, stand_in in symbols.stand_ins.items():
        if np.shares_memory(held_by(bc.g), constant.value):
            part = _subspace(space, bc)
            size = part.dofmap.bs
            return fem.dirichletbc(stand_in, bc.dof_indices()[0][::size] // size, part)
    return bc


def _subspace(space: fem.FunctionSpace, bc: fem.DirichletBC) -> fem.FunctionSpace:
    for index in internals.constrained_part(space, bc) or ():
        space = space.sub(index)
    return space


def _formulas(
    name: str, condition: Any, dofs: np.ndarray, space: fem.FunctionSpace, symbols: Symbols
) -> list[Formula]:
    components, comm, formulas = leaves(_subspace(space, condition[0])), space.mesh.comm, []
    if not all(leaf.element.interpolation_ident and not leaf.value_shape for leaf in components):
        raise ValueError(
            f"{name} can depend on the unknowns only where degrees of freedom are values at "
            "points, as in Lagrange elements. Impose this condition weakly."
        )
    entries = entries_of(name, condition[1], symbols, len(components))
    for leaf, entry in zip(components, entries, strict=True):
        own, points = _points_of(leaf, dofs)
        pieces = comm.allgather(points)
        first, count = sum(map(len, pieces[: comm.rank])), sum(map(len, pieces))
        spread = sparse.csr_array(
            (np.ones(len(own)), (own, first + np.arange(len(own)))), (owned_size(space), count)
        )
        formulas += [Formula(name, entry, np.vstack(pieces), spread)] if count else []
    return formulas


def _points_of(leaf: fem.FunctionSpace, dofs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the dofs that belong to a scalar subspace, and where they are."""
    alone = leaf.collapse()[0] if len(leaf.component()) else leaf
    numbers, first = np.unique(leaf.dofmap.list, return_index=True)
    wanted = np.isin(numbers, dofs)
    return numbers[wanted], alone.tabulate_dof_coordinates()[alone.dofmap.list.flat[first[wanted]]]


def source_formulas(
    sources: PointSources | None, space: fem.FunctionSpace, symbols: Symbols, fixed: np.ndarray
) -> list[Formula]:
    """Make a formula for each source and component. None acts on the `fixed` dofs. Collective."""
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
