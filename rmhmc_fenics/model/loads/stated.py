"""The derivatives of what the forms and the point terms state, under all solved loads."""

from collections.abc import Generator, Iterator
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from rmhmc_fenics.core.layout import Block, side_by_side
from rmhmc_fenics.fem.jit import compile_form
from rmhmc_fenics.model.stationary.equations import Factored
from rmhmc_fenics.model.weak_form.derivatives import Derivatives, Response
from rmhmc_fenics.model.weak_form.summed import BATCH, Summed
from rmhmc_fenics.model.weak_form.workspace import Couplings, ReusedMatrix, Workspace


class LoadForms:
    """Forms that take all loads in one or a few passes over the mesh. Each is made when first used.

    Args:
        constant: Holds a load, if the forms or the point terms read it.
        table: A row for each solved load.
    """

    def __init__(
        self, workspace: Workspace, constant: fem.Constant | None, table: np.ndarray
    ) -> None:
        self.workspace, self._forms, self.constant = workspace, workspace.forms, constant
        self._table, is_integrated = table, any(c is constant for c in self._forms.form.constants())
        self.numbers = table.reshape(len(table), -1)[:, : None if is_integrated else 0]
        self.couplings = [Couplings(self._forms) for _ in table]

    def each_load(self) -> Generator[int]:
        """Give the Constant each load in turn, and then its own value back."""
        if self.constant is None:
            yield from range(len(self._table))
            return
        before = self.constant.value.copy()
        try:
            for index, row in enumerate(self._table):
                self.constant.value = row
                yield index
        finally:
            self.constant.value = before

    @cached_property
    def gradient(self) -> Summed:
        """Of Σ λ·R, given each load's λ and state."""
        forms = self._forms
        return self._summed(forms.lagrangian, [forms.adjoint, forms.w])

    @cached_property
    def varied_gradient(self) -> Summed:
        """Its change along the forms' first variation, given each load's response too."""
        forms, first = self._forms, self._forms.first
        varied = expand_derivatives(forms.along(forms.lagrangian, first.w, first.u.all))
        return self._summed(varied, [forms.adjoint, forms.w, first.w])

    @cached_property
    def varied_operator(self) -> ReusedMatrix | None:
        """The change of ∂R/∂w along that variation, which is the same for all loads."""
        forms, first = self._forms, self._forms.first
        form = expand_derivatives(forms.along(forms.operator_forms[0], first.w, first.u.all))
        return None if form.empty() else ReusedMatrix(compile_form(form))

    def _summed(self, form: ufl.Form, own: list[fem.Function]) -> Summed:
        def term(functions: list, numbers: list) -> ufl.Form:
            load = {self.constant: _tensor(numbers, self._table.shape[1:])} if numbers else {}
            return ufl.replace(form, dict(zip(own, functions, strict=True)) | load)

        count, spaces = len(self._table), [function.function_space for function in own]
        size = 1 if count <= 2 else BATCH if count <= BATCH else 2 * BATCH
        return Summed(term, spaces, self.numbers.shape[1], self._forms.variables, size)


class Stated:
    """See `terms.Terms`."""

    def __init__(self, forms: LoadForms, factored: Factored, states: Block) -> None:
        self._forms, self._workspace, self._states = forms, forms.workspace, states
        self._any = factored.derivatives
        self._own = [
            Derivatives(forms.workspace, self._any.u, w, factored.point_terms(), couplings=own)
            for w, own in zip(states, forms.couplings, strict=True)
        ]
        self._has_points = factored.point_terms() is not None

    def sources(self, directions: Block) -> np.ndarray:
        return np.stack([one.sources(directions) for _, one in self._each()], axis=1)

    def gradient(self, adjoints: Block) -> np.ndarray:
        self._any.load()
        blocks = [self._workspace.free_rows(adjoints), self._states]
        gradient = side_by_side(self._forms.gradient.assemble(blocks, self._forms.numbers))
        for load, one in self._each() if self._has_points else ():
            gradient += one.points.gradients(adjoints[load, None])[0]
        return gradient

    def gradients(self, adjoints: np.ndarray) -> Block:
        return np.sum([one.gradients(adjoints[:, load]) for load, one in self._each()], axis=0)

    def jacobian(self, adjoints: Block) -> np.ndarray:
        return np.array([one.gradients(adjoints) for _, one in self._each()])

    def varied(
        self, adjoints: np.ndarray, directions: Block, tangents: np.ndarray
    ) -> tuple[Block, np.ndarray]:
        forms, free = self._forms, self._workspace.free_rows(adjoints)
        on_states, on_unknowns = np.zeros_like(self._states), np.zeros_like(self._any.u)
        self._any.load()
        for own, direction, responses in zip(free, directions, tangents, strict=True):
            self._workspace.forms.first.u.fill(direction)
            parts = forms.varied_gradient.assemble([own, self._states, responses], forms.numbers)
            on_unknowns += side_by_side(parts)
            if forms.varied_operator is not None:
                forms.varied_operator.form.assemble()
                on_states += forms.varied_operator.map.apply_transpose(own)
        for load, one in self._each() if self._has_points else ():
            on_unknowns += one.points.varied_gradient(adjoints[:, load], directions)
        return on_states, on_unknowns

    def second_order_sources(self, first: Response, second: Response) -> Block:
        (a, of_a), (b, of_b) = first, second
        return np.vstack(
            [one.second_order_sources((a, of_a[i]), [(b, of_b[i])]) for i, one in self._each()]
        )

    def second_derivatives(
        self, adjoints: np.ndarray, directions: Block, tangents: np.ndarray
    ) -> np.ndarray:
        matrices: dict = {}
        result = np.zeros((len(adjoints), len(directions), len(directions)))
        for load, one in self._each():
            result += one.second_derivatives(
                adjoints[:, load], directions, tangents[:, load], matrices
            )
        return result

    def _each(self) -> Iterator[tuple[int, Derivatives]]:
        return ((load, self._own[load]) for load in self._forms.each_load())


def _tensor(entries: list, shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    if not shape:
        return entries[0]
    size = len(entries) // shape[0]
    return ufl.as_tensor([_tensor(entries[i * size :][:size], shape[1:]) for i in range(shape[0])])
