"""The forms of a transient PDE, and the matrices of its steps."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.fem.assembly import matrix_form
from rmhmc_fenics.fem.jit import CompiledForm, compile_form
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.model import costs
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.readings.sensors import Sensors
from rmhmc_fenics.model.stationary.equations import Stationary
from rmhmc_fenics.model.stationary.newton import NewtonSolver
from rmhmc_fenics.model.stationary.operator import Operator
from rmhmc_fenics.model.transient import products
from rmhmc_fenics.model.transient.clock import Clock
from rmhmc_fenics.model.transient.schemes import Grid, Step
from rmhmc_fenics.model.unknowns import Unknowns
from rmhmc_fenics.model.weak_form.shared_operator import OperatorMatch
from rmhmc_fenics.model.weak_form.summed import BATCH
from rmhmc_fenics.model.weak_form.symbols import givens_of
from rmhmc_fenics.model.weak_form.workspace import Constants, ReusedMatrix, Workspace

_ASSEMBLIES = 3  # of a march's parts, load and gradient, which each cost about a factorisation
_CHECKED_EVERY = 16  # steps with the same factors and load, whose accuracy does not change
_BYTES_PER_ENTRY = 200  # a rough allowance for an operator, with its factors and its two parts


class Equations:
    """What the marches of one PDE share. Its forms hold ẇ as a field ahead of the unknowns.

    Args:
        clocks: That of the residual and the sources, and that of the Dirichlet values.
        initial: The state at the first time, or the projection that gives it.
        memory: In bytes. Half is for matrices, and an eighth for each history.

    Attributes:
        steps: Those of the grid, and a step 0 whose residual is the initial state's projection.
        has_steady_parts: Whether ∂R/∂w and ∂R/∂ẇ are the same at every step.
        kinds: For each step, a key that those with the same operator share.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        workspace: Workspace,
        grid: Grid,
        clocks: tuple[Clock, Clock],
        initial: fem.Function | Stationary,
        choice: SolverChoice,
        memory: float,
    ) -> None:
        self.unknowns, self.workspace, self.forms = unknowns, workspace, workspace.forms
        self.grid, self.initial, self._clocks, self.choice = grid, initial, clocks, choice
        self.space, self.solves, self._repeatable = self.forms.w.function_space, 0, False
        self.givens = workspace.givens + (
            initial.givens if isinstance(initial, Stationary) else [initial]
        )
        self.steps = {0: Step((1.0,), (0.0,), 0.0, 0.0, 0.0, -1, ())} | grid.steps
        self._weights = fem.Constant(self.space.mesh, np.ones(2))
        self.has_steady_parts = self.forms.is_linear and not self._timed(self.forms.operator_forms)
        self.kinds = [one.kind if self.has_steady_parts else n for n, one in self.steps.items()]
        self._has_steady_couplings = not self._timed(self.forms.coupling_forms)
        # The same on every rank, whose choices must agree.
        size = self.space.dofmap.index_map.size_global * self.space.dofmap.index_map_bs
        size /= self.space.mesh.comm.size
        self.room = memory / 8 / (8 * size + 100)
        entries = 3 * self.space.element.space_dimension * size + 500
        self._capacity = max(int(memory / 2 / _BYTES_PER_ENTRY / entries), 1)
        self.is_linear, self.split_is_checked = self.forms.is_linear, False
        self.solve_cost = 0.5 if self.is_linear else 0.1
        self.load_count: int | None = None
        self.operators: dict[int, Operator] = {}  # Newton's is under -1
        self._match = OperatorMatch(workspace, choice)
        self._parts: dict[int, list[ReusedMatrix]] = {}

    @property
    def cost(self) -> float:
        steps, kinds = self.grid.steps, len(set(self.kinds[1:]))
        is_kept = self.has_steady_parts and self.forms.has_fixed_operator
        sweeps = 1 + self.is_linear  # beside Newton's steps, an adjoint's are cheap
        factorisations = _ASSEMBLIES + kinds * (not is_kept)
        return costs.of_pde(self.space, self.is_linear, factorisations, sweeps * len(steps))

    @cached_property
    def newton(self) -> NewtonSolver:
        """The solver for the steps of a nonlinear PDE."""
        return NewtonSolver(self.workspace, self._new_operator(-1), self.choice.user_options())

    @cached_property
    def load_spells(self) -> list[int]:
        """For each step, the first of the successive steps that have the same load integrals."""
        return self._spells([self.forms.form])

    @cached_property
    def point_spells(self) -> list[int]:
        """The same for the point terms."""
        return self._spells([formula.expression for formula in self.workspace.formulas])

    @cached_property
    def is_checked(self) -> list[bool]:
        """For each step, whether its solves are checked even if its factors have passed before."""
        last, firsts = len(self.grid.steps), {*self.load_spells, *self.point_spells}
        return [n in firsts or n % _CHECKED_EVERY == 0 or n == last for n in self.steps]

    @cached_property
    def gradient_sum(self) -> "products.CellProducts | products.StepByStep":
        """(∂R/∂u)ᵀλ of the integrals, summed over some steps."""
        if not self._has_steady_couplings:
            return products.StepByStep(self.forms, 1)
        if products.suits(self.forms):
            return products.CellProducts(self.forms, len(self.grid.steps))
        return products.StepByStep(self.forms, BATCH)

    def shares_with(self, other: "Equations") -> bool:
        """Say whether the other's matrices serve for those steps that both grids have."""
        is_steady = self.has_steady_parts and other.has_steady_parts
        return is_steady and self._match.matches(other.workspace, other.choice)

    def operator(self, key: int) -> Operator:
        """Return room for a step's operator. Keys take turns in it if there is none for all."""
        return self.operators.get(slot := key % self._capacity) or self._new_operator(slot)

    def parts(self, key: int) -> list[ReusedMatrix]:
        """Return room for a step's ∂R/∂w and ∂R/∂ẇ, with all their columns, in the same way."""
        if (slot := key % self._capacity) not in self._parts:
            self._parts[slot] = [ReusedMatrix(form) for form in self._part_forms]
        return self._parts[slot]

    def weights_at(self, step: Step) -> list[tuple[fem.Constant, Any]]:
        """Pair the operator's Constant with this step's weights."""
        return [(self._weights, (step.state[0], step.rate[0]))]

    def constants_at(self, step: Step) -> Constants:
        """Add the step's times and its tables' values to that."""
        inner, end = self._clocks
        times = inner.values_at(step.time, step.spans) + end.values_at(step.end)
        return self.weights_at(step) + times

    def sensors(self, sets: Sequence[Observations], rows: np.ndarray, count: int) -> Sensors:
        frames = sparse.vstack([self.grid.interpolation(_times_of(s), s.label) for s in sets])
        return Sensors(sets, [one.matrix(self.space) for one in sets], rows, count, frames)

    def forget(self, repeatable: bool) -> None:
        self._repeatable = repeatable
        for operator in self.operators.values():
            operator.forget(repeatable)
        if isinstance(self.initial, Stationary):
            self.initial.forget(repeatable)

    def _timed(self, stated: Sequence[Any]) -> set[int]:
        """Return the identities of the clocks and tables that some forms or formulas hold."""
        timed = {id(one) for clock in self._clocks for one in (clock, *clock.tables.values())}
        return timed & {id(one) for part in stated for one in givens_of(part, [])}

    def _spells(self, stated: Sequence[Any]) -> list[int]:
        held, spells, last = self._timed(stated), [0], None
        for number, step in self.grid.steps.items():
            values = held and [x for one, x in self.constants_at(step) if id(one) in held]
            spells.append(spells[-1] if values == last else number)
            last = values
        return spells

    def _new_operator(self, slot: int) -> Operator:
        form = matrix_form(self._step_form, self.workspace.dirichlet.bcs)
        self.operators[slot] = Operator(self.workspace, form, self.choice)
        self.operators[slot].forget(self._repeatable)
        return self.operators[slot]

    @cached_property
    def _part_forms(self) -> list[CompiledForm]:
        forms = self.forms.operator_forms
        zero = fem.Constant(self.space.mesh, 0.0) * next(one for one in forms if not one.empty())
        return [compile_form(zero if form.empty() else form) for form in forms]

    @cached_property
    def _step_form(self) -> CompiledForm:
        weighted = zip(self._weights, self.forms.operator_forms, strict=True)
        terms = [
            one.reconstruct(weight * one.integrand())
            for weight, form in weighted
            for one in form.integrals()
        ]
        return compile_form(ufl.Form(terms))


def _times_of(readings: Observations) -> np.ndarray:
    if readings.times is None:
        raise ValueError(
            f"The readings of a TransientPDE need `times`. {readings.about_times}".strip()
        )
    if readings.about_times:
        warnings.warn(readings.about_times, SamplingWarning, stacklevel=7)
    return readings.times
