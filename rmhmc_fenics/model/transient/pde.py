"""A PDE in time, stated once as a residual."""

import copy
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.parallel import anywhere, same_everywhere
from rmhmc_fenics.fem import pointwise
from rmhmc_fenics.fem.assembly import VectorForm
from rmhmc_fenics.fem.solver_choice import Options, SolverChoice
from rmhmc_fenics.fem.spaces import fill
from rmhmc_fenics.model.pde import AnyPDE
from rmhmc_fenics.model.stationary.equations import Stationary
from rmhmc_fenics.model.transient.clock import Clock, TimeTable
from rmhmc_fenics.model.transient.history import History
from rmhmc_fenics.model.transient.marching import March
from rmhmc_fenics.model.transient.schemes import Grid
from rmhmc_fenics.model.transient.solution import Transient
from rmhmc_fenics.model.unknowns import RATE, Declaration, Unknowns, Values
from rmhmc_fenics.model.weak_form.conditions import Condition, PointSources
from rmhmc_fenics.model.weak_form.forms import Forms
from rmhmc_fenics.model.weak_form.symbols import givens_of
from rmhmc_fenics.model.weak_form.workspace import Inputs, Workspace

_INITIAL = (
    "initial must be a number for each component, a Function, UFL such as of a SpatialCoordinate, "
    "or a function that takes the unknowns and returns UFL"
)


class TransientPDE(AnyPDE):
    """The equation residual(w, w_t, u, v, t) = 0 for all v, from an initial state. Collective.

    A point source's strength and a Dirichlet value may also be a function of (u, t), or a
    `TimeTable`. Arguments that are not described here are as for `PDE`.

    Args:
        residual: Takes the state, its time derivative, the unknowns, the test function and the
            time; returns a UFL form.
        times: The grid: increasing, and as uneven as you like. The state starts at the first.
        initial: A number, a Function, or a function of the unknowns that returns UFL. What is not
            in the state's space is projected on it.
        scheme: "bdf2", "euler" or "midpoint". The second is of first order, the others of second.
        memory: The bytes that a rank may use for states and factors. Beyond that they are computed
            again, with the same result.
    """

    def __init__(
        self,
        residual: Callable[..., ufl.Form],
        state_space: fem.FunctionSpace,
        parameter_space: Declaration | None = None,
        bcs: Sequence[Condition] | None = None,
        *,
        times: ArrayLike,
        initial: Any = 0.0,
        scheme: str = "bdf2",
        point_sources: PointSources | None = None,
        quadrature_degree: int | None = None,
        memory: float = 2e9,
        petsc_options: Options | None = None,
    ) -> None:
        super().__init__(state_space, parameter_space, petsc_options)
        if not callable(residual) or not checks.takes(residual, 5):
            raise TypeError("residual must be a function residual(w, w_t, u, v, t)")
        self._scheme, self._memory = scheme, checks.positive("memory", memory)
        self._clocks = t, end = Clock(state_space.mesh), Clock(state_space.mesh)
        extended = Unknowns(state_space.mesh, self.parameter_space, rate_space=state_space)
        forms = Forms(
            lambda w, rate, u, v: residual(w, rate, u, v, t),
            state_space,
            extended,
            quadrature_degree,
            self._clocks,
        )
        conditions = [bcs] if isinstance(bcs, fem.DirichletBC) else bcs or ()
        self._workspace = Workspace(
            forms,
            [_at_time(one, end) for one in conditions],
            [_at_time(one, t) for one in point_sources or ()],
        )
        self._initial = self._initial_state(initial, extended)
        start = [self._initial.workspace] if isinstance(self._initial, Stationary) else []
        self._require_derivatives(self._workspace, *start)
        self._has_constraints = scheme == "midpoint" and _lacks_storage(self._workspace, t)
        self._use(times)
        own = {"bcs": conditions, "point_sources": point_sources, "initial": initial}
        own |= {"scheme": scheme, "memory": memory}
        self.restated = self._restated(TransientPDE, residual, quadrature_degree, own)

    @property
    def times(self) -> np.ndarray:
        """The times of the grid."""
        return self.equations.grid.times

    @property
    def is_linear(self) -> bool:
        """Whether the residual is linear in the state and its time derivative."""
        return self._workspace.forms.is_linear

    def solve(self, u: Values) -> History:
        """Solve through time, for a Function u or a dict of Functions and numbers. Collective.

        Raises:
            SolveError: With the time, if a step has no solution that can be trusted.
        """
        return History(March(self.equations, self._vector(u)))

    def with_times(self, times: ArrayLike) -> "TransientPDE":
        """Return the same PDE on another grid of times."""
        other = copy.copy(self)
        other._use(times)  # noqa: SLF001
        return other

    def _use(self, times: ArrayLike) -> None:
        tables = [table for clock in self._clocks for table in clock.tables]
        grid = Grid(times, self._scheme, tables, self._has_constraints)
        same_everywhere(self.state_space.mesh.comm, "times", grid.times.tobytes())
        self.equations: Transient = Transient(
            self._unknowns,
            self._workspace,
            grid,
            self._clocks,
            self._initial,
            self._choice,
            self._memory,
        )
        for step in (grid.steps[1], grid.steps[len(grid.steps)]):
            self.equations.constants_at(step)  # refuses a table that is too short
        if grid.is_first_order:
            warnings.warn(
                f"Tables jump so often that most steps are Euler's, and not {self._scheme!r}, so "
                "the error is of first order. Refine the grid, or take between='linear'.",
                SamplingWarning,
                stacklevel=3,
            )
        for table in tables:
            is_averaged = table.between == "steps" and table not in self._clocks[1].tables
            is_averaged = is_averaged and not _is_nonlinear_in(
                self._workspace, self._clocks[0], table
            )
            if not is_averaged and (time := table.unseen_time(grid.times)) is not None:
                message = f"The time grid steps over what a table does at t = {time:.12g}."
                warnings.warn(f"{message} Add its times to `times`.", SamplingWarning, stacklevel=3)

    def _initial_state(self, initial: Any, unknowns: Unknowns) -> fem.Function | Stationary:
        space = self.state_space
        if isinstance(initial, fem.Function) and initial.function_space == space:
            return initial
        is_formula = callable(initial) or isinstance(initial, ufl.core.expr.Expr)
        if not is_formula:
            if initial is None or np.size(initial) > np.prod(space.value_shape):
                raise TypeError(_INITIAL)
            numbers = checks.one_or_each(
                "initial", np.ravel(initial).squeeze(), int(np.prod(space.value_shape))
            )
            if not numbers.any():
                return fem.Function(space)
            initial = fem.Constant(space.mesh, numbers.reshape(space.value_shape).copy())

        def projection(w: fem.Function, _: Any, u: Any, v: ufl.Argument) -> ufl.Form:
            try:
                value = initial if isinstance(initial, ufl.core.expr.Expr) else initial(u)
            except (TypeError, IndexError) as error:
                raise TypeError(f"{_INITIAL}. Yours failed: {error}") from error
            value = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
            if value.ufl_shape != w.ufl_shape:
                raise ValueError(
                    f"initial has the shape {value.ufl_shape}, but the state {w.ufl_shape}"
                )
            return ufl.inner(w - value, v) * ufl.dx(space.mesh)

        workspace = Workspace(Forms(projection, space, unknowns, None), None, None)
        return Stationary(workspace, SolverChoice(space, "rmhmc_initial_"))


def _is_nonlinear_in(workspace: Workspace, clock: Clock, table: TimeTable) -> bool:
    """Say whether a table is squared, say, or multiplies another, so that its mean won't do."""
    parts = [one.integrand() for one in workspace.forms.form.integrals()]
    parts += [formula.expression for formula in workspace.formulas]
    slopes = (pointwise.partial(part, clock.tables[table]) for part in parts)
    held = {id(one) for slope in slopes for one in givens_of(slope, [])}
    return not held.isdisjoint(map(id, clock.tables.values()))


def _lacks_storage(workspace: Workspace, clock: Clock) -> bool:
    """Say whether any one equation lacks ẇ, at values that hide no term."""
    forms = workspace.forms
    space, size = forms.w.function_space, workspace.size
    constants = [(constant, 0.7) for constant in (clock, *clock.tables.values())]
    u = np.full(forms.unknowns.layout.local_size, 0.7)
    workspace.load(Inputs(u, constants=constants, w=np.full(size, 0.6)))
    fill(forms.adjoint, 1 + np.sin(np.arange(size) ** 2.0) / 2)
    rows = VectorForm(ufl.derivative(forms.form, forms.u.fields[RATE], forms.adjoint), space)
    return anywhere(space.mesh.comm, not np.delete(rows.assemble(), workspace.fixed).all())


def _at_time(pair: Any, clock: Clock) -> Any:
    """Make a source's or a condition's value a function of the unknowns alone."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        return pair
    place, value = pair
    if isinstance(value, TimeTable):
        return place, value(clock)
    is_function = callable(value) and not isinstance(value, ufl.core.expr.Expr)
    names = list(inspect.signature(value).parameters) if is_function else []
    if names in (["t"], ["time"]):
        raise TypeError("A source or a Dirichlet value is a function of (p, t), not of t alone")
    is_timed = is_function and (not checks.takes(value, 1) or names[1:2] in (["t"], ["time"]))
    return (place, lambda u: value(u, clock)) if is_timed else pair
