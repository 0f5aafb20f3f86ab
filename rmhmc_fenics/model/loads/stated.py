"""The derivatives of what the forms and the point terms state, under all solved loads."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from rmhmc_fenics.core.layout import Block, side_by_side
from rmhmc_fenics.fem.jit import compile_form
from rmhmc_fenics.model.protocol import Responses, Varied
from rmhmc_fenics.model.weak_form.derivatives import Derivatives
from rmhmc_fenics.model.weak_form.summed import BATCH, Summed
from rmhmc_fenics.model.weak_form.workspace import Inputs, ReusedMatrix, Workspace


class LoadForms:
    """Forms that take all loads in one or a few passes over the mesh. Each is made when first used.

    Args:
        table: A row for each solved load.

    Attributes:
        constants: For each solved load, its `Inputs.constants`.
    """

    def __init__(self, workspace: Workspace, table: np.ndarray) -> None:
        self.workspace, self._forms = workspace, workspace.forms
        own = [] if self._forms.load is None else [self._forms.u.stand_ins[self._forms.load]]
        self._integrated = [one for one in own if one in self._forms.form.constants()]
        self.numbers = table.reshape(len(table), -1)[:, : None if self._integrated else 0]
        self.constants = [[(one, row) for one in own] for row in table]

    def each(self, inputs: Inputs) -> list[Inputs]:
        """Return these inputs under each solved load."""
        return [Inputs(inputs.u, inputs.edge_width, constants) for constants in self.constants]

    @cached_property
    def gradient(self) -> Summed:
        """The gradient of Σ λ·R, given each load's λ and state."""
        return self._summed(self._forms.lagrangian)

    @cached_property
    def varied_gradient(self) -> Summed:
        """That gradient's change along the first variation, given each load's response too."""
        return self._summed(self._forms.varied_lagrangian, self._forms.first.w)

    @cached_property
    def varied_operator(self) -> ReusedMatrix | None:
        """The change of ∂R/∂w along that variation, which is the same for all loads."""
        form = expand_derivatives(
            self._forms.along(self._forms.operator_forms[0], self._forms.first)
        )
        return None if form.empty() else ReusedMatrix(compile_form(form))

    def _summed(self, form: ufl.Form, *others: fem.Function) -> Summed:
        forms, count = self._forms, len(self.constants)
        size = 1 if count <= 2 else BATCH if count <= BATCH else 2 * BATCH
        own = [forms.adjoint, forms.w, *others]
        return Summed(form, own, self._integrated, forms.variables, size)


class Stated:
    """The `Terms` of all solved loads: each one's `Derivatives`, or a form that sums over them."""

    def __init__(self, forms: LoadForms, inputs: Inputs, states: Block) -> None:
        self._forms, self._workspace = forms, forms.workspace
        self._inputs, self._states = inputs, states

    def sources(self, directions: Block) -> np.ndarray:
        return np.stack([one.sources(directions) for one in self._each], axis=1)

    def gradients(self, adjoints: np.ndarray, once: bool = False) -> Block:
        if not once:
            return np.sum([one.gradients(adjoints[:, i]) for i, one in enumerate(self._each)], 0)
        self._workspace.load(self._inputs)
        blocks = [self._workspace.free_rows(adjoints[0]), self._states]
        found = side_by_side(self._forms.gradient.assemble(blocks, self._forms.numbers))[None]
        for load, points in enumerate(self._points):
            found += points.gradients(adjoints[:, load])
        return found

    def jacobian(self, adjoints: Block) -> np.ndarray:
        """Return (∂R/∂u)ᵀλ by load and row, for adjoints λ that serve every load."""
        return np.array([one.gradients(adjoints) for one in self._each])

    def varied(self, adjoints: np.ndarray, responses: Responses) -> Varied:
        forms, free = self._forms, self._workspace.free_rows(adjoints)
        on_states, on_unknowns = np.zeros_like(self._states), np.zeros_like(self._inputs.u)
        self._workspace.load(self._inputs)
        for own, direction, tangents in zip(free, *responses, strict=True):
            self._workspace.forms.first.u.fill(direction)
            parts = forms.varied_gradient.assemble([own, self._states, tangents], forms.numbers)
            on_unknowns += side_by_side(parts)
            if forms.varied_operator is not None:
                forms.varied_operator.form.assemble()
                on_states += forms.varied_operator.map.apply_transpose(own)
        for load, points in enumerate(self._points):
            on_unknowns += points.varied_gradient(adjoints[:, load], responses.directions)
        return Varied(on_states, lambda: on_unknowns)

    def second_order_sources(self, first: Responses, second: Responses) -> np.ndarray:
        each = zip(self._each, _by_load(first), _by_load(second), strict=True)
        return np.stack([one.second_order_sources(a, b) for one, a, b in each], axis=1)

    def second_derivatives(self, adjoints: np.ndarray, responses: Responses) -> np.ndarray:
        matrices: dict = {}
        each = zip(self._each, adjoints.swapaxes(0, 1), _by_load(responses), strict=True)
        return sum((one.second_derivatives(y, a, matrices) for one, y, a in each), np.zeros(()))

    @cached_property
    def _each(self) -> list[Derivatives]:
        each = enumerate(zip(self._forms.each(self._inputs), self._states, strict=True))
        return [Derivatives(self._workspace, own.with_state(w), load) for load, (own, w) in each]

    @property
    def _points(self) -> list:
        return [one.points for one in self._each] if self._workspace.has_varying_points else []


def _by_load(responses: Responses) -> list[Responses]:
    return [Responses(responses.directions, one) for one in responses.states.swapaxes(0, 1)]
