"""The forward solve of a PDE that is nonlinear in its state, by PETSc's SNES."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.fem.linear_solver import reason_name
from rmhmc_fenics.fem.solver_choice import Options, temporary_prefix
from rmhmc_fenics.fem.spaces import component_dofs, fill, layout_of
from rmhmc_fenics.model.forms import Forms
from rmhmc_fenics.model.operator import Operator

_DEFAULTS = {
    "snes_rtol": 1e-9,
    "snes_stol": 1e-8,
    "snes_atol": 1e-300,
    "snes_max_it": 50,
    "snes_divergence_tolerance": -3,  # none: the line search already refuses a growing residual
}
_LARGEST_LAST_STEP = 1e-6
_LAST_STEPS = 30
_ROUNDING = 1e-14


class _Equations:
    """SNES's callbacks. They keep an error for later, since PETSc cannot unwind through it."""

    def __init__(self, forms: Forms, operator: Operator) -> None:
        self._forms, self._operator = forms, operator
        self.error: Exception | None = None
        self.point_terms: np.ndarray | None = None

    def misses(self, state: np.ndarray) -> np.ndarray:
        fill(self._forms.w, state)
        misses = self._forms.residual.assemble()
        if self.point_terms is not None:
            misses += self.point_terms
        misses[self._operator.constrained] = 0.0
        return misses

    def function(self, _: PETSc.SNES, state: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.misses(state.array_r)

    def jacobian(self, _: PETSc.SNES, state: PETSc.Vec, *__: PETSc.Mat) -> None:
        fill(self._forms.w, state.array_r)
        self._attempt(self._operator.factor)

    def apply(self, _: PETSc.PC, load: PETSc.Vec, step: PETSc.Vec) -> None:
        """As SNES's preconditioner: the operator's own solve, checked and counted."""
        step.set(0.0)  # stops the iteration if the solve fails
        self._attempt(lambda: step.setArray(self._operator.solve(load.array_r[None].copy())[0]))

    def _attempt(self, work: Callable[[], object]) -> None:
        if self.error is None:
            try:
                work()
            except SolveError as error:
                self.error = error


class NewtonSolver:
    """Owns the SNES of one PDE."""

    def __init__(self, forms: Forms, operator: Operator, options: Options) -> None:
        self._operator = operator
        self._equations = _Equations(forms, operator)
        self._layout = layout_of(forms.w.function_space)
        self._fields = component_dofs(forms.w.function_space)
        self._state = self._layout.vector()
        self._snes = PETSc.SNES().create(self._layout.comm)
        self._snes.setFunction(self._equations.function, self._layout.vector())
        self._snes.setJacobian(self._equations.jacobian, operator.solver.matrix)
        ksp = self._snes.getKSP()
        ksp.setType("preonly")
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self._equations)
        chosen = {key: value for key, value in options.items() if key.startswith("snes_")}
        with temporary_prefix(_DEFAULTS | chosen) as prefix:
            self._snes.setOptionsPrefix(prefix)
            self._snes.setFromOptions()

    def solve(
        self, start: np.ndarray, point_terms: np.ndarray | None, token: object
    ) -> tuple[np.ndarray, np.ndarray]:
        """From a start with the right boundary values: the state, and where it is left factored."""
        self._equations.point_terms = point_terms
        state = self._iterate(start)
        reason = self._snes.getConvergedReason()
        # SNES's tests prove little after a poor start, or of a field that is small beside another.
        # A Newton step that changes no field does, and the adjoint needs its factors anyway.
        for _ in range(_LAST_STEPS if reason > 0 else 1):
            misses = self._equations.misses(state)
            self._operator.factor(token)
            (step,) = self._operator.solve(misses[None])
            before, state = state, state - step
            squares = np.array(
                [[x[dofs] @ x[dofs] for dofs in self._fields] for x in (step, state)]
            )
            steps, sizes = np.sqrt(total(self._layout.comm, squares))
            if (steps <= _LARGEST_LAST_STEP * sizes + _ROUNDING * sizes.max()).all():
                return state, before
        why = reason_name(PETSc.SNES, reason) if reason < 0 else "its steps do not shrink"
        raise SolveError(f"Newton's method for the state did not converge ({why}).")

    def _iterate(self, start: np.ndarray) -> np.ndarray:
        self._state.array[:] = start
        self._snes.solve(None, self._state)
        error, self._equations.error = self._equations.error, None
        if error is not None:
            raise error
        return self._state.array_r.copy()
