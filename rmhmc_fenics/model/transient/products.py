"""The sum over the steps of the integrals' gradient (∂R/∂u)ᵀλ, in few passes over the mesh."""

import math

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from rmhmc_fenics.core.layout import Block, side_by_side
from rmhmc_fenics.fem.spaces import owned_cells, owned_size
from rmhmc_fenics.model.weak_form.forms import Forms
from rmhmc_fenics.model.weak_form.summed import BATCH, Summed
from rmhmc_fenics.model.weak_form.symbols import givens_of

_MOST_STEPS = 128  # in one sum; the pass over the mesh is then a small part of their sweep
_NUMBERS_HELD = 2**20  # 8 MB of each of `rows`, whatever the budget, which must change no bit
_GROUP = 16  # cells that share one dense product; more gather less, but multiply more in vain
_NUMBERS_AT_ONCE = 2**15  # that are gathered for some groups, so that they stay in the cache


class StepByStep:
    """Assembles each step's term, several in one pass. All methods are collective.

    Attributes:
        steps: The most that `gradient` may be given.
        parts: The places in `Forms.arguments` of those that it needs.
        rows: Room for λ and then each of those, with a row for each step.
    """

    def __init__(self, forms: Forms, steps: int) -> None:
        self.steps, self.parts = steps, [0, 1]
        self.rows = list(np.empty((3, steps, owned_size(forms.w.function_space))))
        own = forms.adjoint, *forms.arguments
        self._summed = Summed(forms.lagrangian, own, (), forms.variables[1:], steps)

    def gradient(self, count: int) -> np.ndarray:
        """Return the sum over the first of the `rows`."""
        return side_by_side(self._summed.assemble([one[:count] for one in self.rows]))


def suits(forms: Forms) -> bool:
    """Say whether the integrals are linear in a scalar state, and read one cell at a time."""
    element = forms.w.function_space.ufl_element()
    is_plain = element.family_name in ("P", "Lagrange") and not forms.w.ufl_shape
    is_plain = is_plain and not len(element.basix_element.dof_ordering)  # its twin would lack that
    kinds = {one.integral_type() for one in forms.form.integrals()}
    return forms.is_linear and is_plain and kinds <= {"cell", "exterior_facet"}


class CellProducts:
    """Does the same for forms that `suits` accepts, but sums before it assembles.

    The operator's part of Σₙ λₙ·R(wₙ) sees only the sums Σₙ λₙ[i]·wₙ[j] for the pairs of one cell's
    degrees of freedom. So any number of steps make one term for each i, in discontinuous elements.

    Args:
        steps: Those of the grid.
    """

    def __init__(self, forms: Forms, steps: int) -> None:
        space, unknowns = forms.w.function_space, set(map(id, forms.u.all.values()))
        held = (set(map(id, givens_of(form, []))) for form in forms.operator_forms)
        self.parts = [index for index, own in enumerate(held) if own & unknowns]
        most = np.clip(_NUMBERS_HELD // space.dofmap.index_map.size_global, BATCH, _MOST_STEPS)
        self.steps = _even_share(steps, int(most))
        self._stores = [la.vector(space.dofmap.index_map, self.steps) for _ in [0, *self.parts]]
        self._by_dof = [one.array.reshape(-1, self.steps) for one in self._stores]
        self.rows = [one[: owned_size(space)].T for one in self._by_dof]

        own, variables = space.ufl_element(), forms.variables[1:]
        kind = own.element_family, own.cell_type, own.degree, own.lagrange_variant
        broken = fem.functionspace(space.mesh, basix.ufl.element(*kind, discontinuous=True))
        dofs, places = (one.dofmap.list[: owned_cells(one)] for one in (space, broken))
        order = np.argsort(dofs.min(axis=1), kind="stable")  # so that a group shares most dofs
        (self._groups, self._picks), self._places = _grouped(dofs[order]), places[order]
        self._units = np.zeros((own.dim, owned_size(broken)))
        self._units[np.arange(own.dim), self._places] = 1.0
        test, *trials = functions = [fem.Function(broken) for _ in self.rows]
        terms = ufl.Form([])
        for index, trial in zip(self.parts, trials, strict=True):
            form = forms.operator_forms[index]
            terms += ufl.replace(form, dict(zip(form.arguments(), (test, trial), strict=True)))
        size = _even_share(own.dim, BATCH)
        self._of_operator = Summed(terms, functions, (), variables, size) if trials else None
        load = ufl.replace(forms.lagrangian, dict.fromkeys(forms.arguments, ufl.zero()))
        self._of_load = Summed(load, [forms.adjoint], (), variables, 1)

    def gradient(self, count: int) -> np.ndarray:
        """Return the sum over the first of the `rows`."""
        for rows, store in zip(self.rows, self._stores, strict=True):
            rows[count:] = 0.0
            store.scatter_forward()
        found = side_by_side(self._of_load.assemble([np.ones((1, self.steps)) @ self.rows[0]]))
        if self._of_operator is not None:
            sums = map(self._products, self._by_dof[1:])
            found += side_by_side(self._of_operator.assemble([self._units, *sums]))
        return found

    def _products(self, states: np.ndarray) -> Block:
        count, width = self._groups.shape
        products, sums = np.empty((count, width, width)), np.empty_like(self._units)
        size = max(_NUMBERS_AT_ONCE // (width * self.steps), 1)
        for some in (slice(first, first + size) for first in range(0, count, size)):
            left, right = (one.take(self._groups[some], 0) for one in (self._by_dof[0], states))
            np.matmul(left, right.mT, out=products[some])
        sums[:, self._places] = products.take(self._picks)
        return sums


def _even_share(count: int, most: int) -> int:
    """Return the size of the fewest batches that are all about full."""
    return math.ceil(count / math.ceil(count / most))


def _grouped(dofs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's distinct dofs, and where in the groups' products [i, cell, j] lies."""
    padded = np.pad(dofs, ((0, -len(dofs) % _GROUP), (0, 0))).reshape(-1, _GROUP * dofs.shape[1])
    order, ranks = np.argsort(padded, axis=1), np.empty(padded.shape, dtype=int)
    is_new = np.diff(np.take_along_axis(padded, order, 1), prepend=-1) > 0
    np.put_along_axis(ranks, order, is_new.cumsum(axis=1) - 1, 1)
    groups = np.zeros((len(padded), width := ranks.max(initial=0) + 1), dtype=int)
    np.put_along_axis(groups, ranks, padded, 1)
    ranks = ranks.reshape(-1, dofs.shape[1])[: len(dofs)]
    rows = ranks.T + width * (np.arange(len(dofs)) // _GROUP)
    return groups, width * rows[:, :, None] + ranks
