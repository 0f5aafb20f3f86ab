"""The forward solve of a PDE that is nonlinear in its state, by PETSc's SNES."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.linear_solver import reason_name
from rmhmc_fenics.fem.solver_choice import Options, temporary_prefix
from rmhmc_fenics.fem.spaces import layout_of
from rmhmc_fenics.model.stationary.operator import Operator
from rmhmc_fenics.model.weak_form.workspace import Inputs, Workspace

_DEFAULTS = {  # these only end SNES's round; `_examine` decides whether the state is found
    "snes_rtol": 1e-9,
    "snes_stol": 1e-8,
    "snes_atol": 1e-300,
    "snes_max_it": 50,
    "snes_divergence_tolerance": -3,  # none: the line search already refuses a growing residual
}
_LARGEST_LAST_STEP = 1e-6  # of each entry; the error that such a step leaves is about its square
_SHORT_STEP = 1e-3  # of the state: so near the solution, a step needs no line search
_ROUNDS = 60  # of SNES or of single steps: a bound on the time that a failure takes
_IGNORED = 1e100  # the size given to an equation that no step reaches, so that it weighs nothing
_ROUNDING = 1e-11  # of an equation's terms: a smaller miss is taken for rounding


class _Equations:
    """SNES's callbacks. They keep an error for later, since PETSc cannot unwind through it.

    Attributes:
        units, weights: SNES sees state / units and weights · residual, so that its tests and its
            line search treat all components alike. Powers of two, which round nothing.
    """

    def __init__(self, workspace: Workspace, operator: Operator) -> None:
        self._workspace, self._operator = workspace, operator
        self._product = SparseMap(operator.solver.matrix)
        self.error: Exception | None = None
        self.point_terms: np.ndarray | None = None
        self.units = self.weights = np.ones(1)
        self.is_factored, self.rtol = False, 0.0
        self.inputs_at: Callable[[np.ndarray], Inputs]

    def misses(self, state: np.ndarray) -> np.ndarray:
        self._workspace.load(self.inputs_at(state))
        misses = self._workspace.forms.residual.assemble()
        if self.point_terms is not None:
            misses += self.point_terms
        misses[self._operator.constrained] = 0.0
        return misses

    def function(self, _: PETSc.SNES, state: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.weights * self.misses(self.units * state.array_r)

    def jacobian(self, _: PETSc.SNES, state: PETSc.Vec, *__: PETSc.Mat) -> None:
        if not self.is_factored:
            self._attempt(lambda: self._operator.factor(self.inputs_at(self.units * state.array_r)))
        self.is_factored = False

    def mult(self, _: PETSc.Mat, step: PETSc.Vec, result: PETSc.Vec) -> None:
        """Apply the scaled operator, as SNES's Jacobian."""
        (image,) = self._product.apply(self.units * step.array_r[None])
        result.array[:] = self.weights * image

    def apply(self, _: PETSc.PC, load: PETSc.Vec, step: PETSc.Vec) -> None:
        """Solve with the operator, checked and counted, as SNES's preconditioner."""
        step.set(0.0)  # stops the iteration if the solve fails
        loads = load.array_r[None] / self.weights
        self._attempt(lambda: step.setArray(self.step(loads) / self.units))

    def step(self, loads: np.ndarray) -> np.ndarray:
        return self._operator.solve(loads, rtol=self.rtol)[0]

    def _attempt(self, work: Callable[[], object]) -> None:
        if self.error is None:
            try:
                work()
            except SolveError as error:
                self.error = error


class NewtonSolver:
    """Newton's method for one PDE, with a line search and a last step that verifies the state."""

    def __init__(self, workspace: Workspace, operator: Operator, options: Options) -> None:
        self.operator, self._components = operator, operator.solver.components
        self._equations = _Equations(workspace, operator)
        layout = layout_of(workspace.forms.w.function_space)
        self._state, self._comm = layout.vector(), layout.comm
        self._last_step: np.ndarray | None = None
        self._snes = PETSc.SNES().create(layout.comm)
        self._snes.setFunction(self._equations.function, layout.vector())
        jacobian = PETSc.Mat().createPython((layout.sizes,) * 2, self._equations, layout.comm)
        self._snes.setJacobian(self._equations.jacobian, jacobian)
        ksp = self._snes.getKSP()
        ksp.setType("preonly")
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self._equations)
        chosen = {key: value for key, value in options.items() if key.startswith("snes_")}
        self._may_weigh = "snes_atol" not in chosen  # which is in the residual's own units
        with temporary_prefix(_DEFAULTS | chosen) as prefix:
            self._snes.setOptionsPrefix(prefix)
            self._snes.setFromOptions()

    def solve(
        self,
        start: np.ndarray,
        point_terms: np.ndarray | None,
        inputs_at: Callable[[np.ndarray], Inputs],
        token: object = None,
        rtol: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the state, and the last iterate, at which the operator is left factored.

        The start has the right boundary values, and `inputs_at` gives a trial state's inputs.
        """
        self._equations.inputs_at, self._equations.rtol = inputs_at, rtol
        self._equations.point_terms = point_terms
        state, stalls = start, 0
        (sizes,) = self._components.sizes(start)
        if len(sizes) == 1 and sizes.all():
            self._equations.units, self._equations.is_factored = self._rounded(sizes, 1.0), False
            self._equations.weights = np.ones(1)
        elif (polished := self._examine(state, token)) is not None:
            return polished, state
        self._last_step, reason = None, 1
        for _ in range(_ROUNDS):
            if self._last_step is None:
                state, reason = self._iterate(state), self._snes.getConvergedReason()
            else:  # SNES's norms no longer see what is left
                state = state - self._last_step
            # SNES's tests prove little after a poor start, or of a field that is small beside
            # another. A Newton step that changes nothing does, and the adjoint needs its factors.
            if (polished := self._examine(state, token)) is not None:
                return polished, state
            stalls += reason < 0 and self._last_step is None
            if stalls == self._components.count:
                break
        why = reason_name(PETSc.SNES, reason) if reason < 0 else "its steps do not shrink"
        raise SolveError(f"Newton's method for the state did not converge ({why}).")

    def _examine(self, state: np.ndarray, token: object) -> np.ndarray | None:
        """Return the state after a last step if that is small, and else weigh the equations."""
        components, matrix = self._components, self.operator.solver.matrix
        misses = self._equations.misses(state)
        self.operator.factor(self._equations.inputs_at(state), token)
        step = self._equations.step(misses[None].copy())
        # Each entry is judged by itself, as a state can span many orders of magnitude. One that
        # should be zero holds rounding errors and never stops changing, but its equation holds.
        is_moving = np.abs(step) > _LARGEST_LAST_STEP * np.abs(state)
        if not anywhere(self._comm, is_moving.any()):
            return state - step
        terms, reach = components.terms(matrix, state, np.abs(state) + np.abs(step))
        if not anywhere(self._comm, (is_moving & (np.abs(misses) > _ROUNDING * terms)).any()):
            return state - step
        steps, sizes, reach = components.sizes(step, state - step, reach)
        self._last_step = step if (steps <= _SHORT_STEP * sizes).all() else None
        # An equation that this step does not reach is left to a later round.
        self._equations.weights = self._rounded(reach, _IGNORED) ** -float(self._may_weigh)
        self._equations.units, self._equations.is_factored = self._rounded(sizes + steps, 1.0), True
        return None

    def _rounded(self, sizes: np.ndarray, for_zero: float) -> np.ndarray:
        octaves = np.round(np.log2(np.where(sizes > 0, sizes, for_zero)))
        return np.exp2(octaves)[self._components.of_dof]

    def _iterate(self, start: np.ndarray) -> np.ndarray:
        self._state.array[:] = start / self._equations.units
        self._snes.solve(None, self._state)
        error, self._equations.error = self._equations.error, None
        if error is not None:
            raise error
        return self._equations.units * self._state.array_r
