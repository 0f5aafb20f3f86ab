"""A stationary PDE, stated once as a residual."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.fidelity import EXACT
from rmhmc_fenics.core.parallel import free_dropped, shared_comm
from rmhmc_fenics.fem import spaces
from rmhmc_fenics.fem.solver_choice import Options, SolverChoice
from rmhmc_fenics.model.loads.equations import Loads, checked_loads, tabled_loads
from rmhmc_fenics.model.protocol import Equations
from rmhmc_fenics.model.stationary.equations import Stationary
from rmhmc_fenics.model.unknowns import Declaration, Unknowns, Values
from rmhmc_fenics.model.weak_form.conditions import Condition, PointSources
from rmhmc_fenics.model.weak_form.forms import Forms, Residual
from rmhmc_fenics.model.weak_form.workspace import Workspace


class AnyPDE:
    """The base of stationary and transient PDEs, which holds their spaces and unknowns.

    Attributes:
        equations: What it hands over to the package: not part of the public interface.
        restated: Makes the same PDE from other arguments, if it can: likewise.
    """

    equations: Equations
    restated: partial | None = None

    def __init__(
        self,
        state_space: fem.FunctionSpace,
        parameter_space: Declaration | None,
        options: Options | None,
    ) -> None:
        spaces.require_space("state_space", state_space)
        self.state_space = state_space
        self.parameter_space = state_space if parameter_space is None else parameter_space
        self._unknowns = Unknowns(state_space.mesh, self.parameter_space)
        self._choice = SolverChoice(state_space, "rmhmc_pde_", dict(options or {}))

    def _require_derivatives(self, *workspaces: Workspace, has_others: bool = False) -> None:
        """Refuse equations that no unknown moves, and name the unknowns at which they jump."""
        if not (has_others or any(one.has_unknowns for one in workspaces)):
            names = ", ".join(self._unknowns.declared)
            which = f"any of {names}" if self._unknowns.named else "the parameter u"
            raise ValueError(f"The residual does not depend on {which}, or not differentiably.")
        if jumping := dict.fromkeys(name for one in workspaces for name in one.switching):
            warnings.warn(
                f"The equations have no true derivative by {', '.join(jumping)}, which decides a "
                "conditional or a sign that may jump. Searches and trajectories do not see a "
                "jump, so the MAP point and the Laplace approximation are wrong, and chains mix "
                "badly. Smooth a jump, as with ufl.tanh, and write a kink with ufl.max_value.",
                SamplingWarning,
                stacklevel=3,
            )

    def _restated(self, kind: type, residual: Any, degree: int | None, own: dict) -> partial:
        shared = {"parameter_space": self.parameter_space, "petsc_options": self._choice.overrides}
        return partial(kind, residual, quadrature_degree=degree, **shared, **own)

    def _vector(self, u: Values) -> np.ndarray:
        free_dropped(shared_comm(self.state_space.mesh.comm))
        return self._unknowns.vector("u", u)


class PDE(AnyPDE):
    """The equation residual(w, u, v) = 0 for all v, for the state w given the unknowns u.

    Whether it is linear in w, and whether its operator is symmetric, is found out. Collective.

    Args:
        residual: Takes the state, the unknowns and the test function; returns a UFL form.
        state_space: The space of w: scalar, vector-valued or mixed.
        parameter_space: The scalar space of the field u, on the same mesh; by default the state's.
            Or a dict from names to such spaces and `float`: the residual then reads `u.name`.
        bcs: Dirichlet conditions on the state space or its subspaces. In a pair such as
            `(bc, lambda p: p.level)`, the function's UFL replaces the condition's own value.
        point_sources: Pairs of a point and a strength, of which strength · v(point) is subtracted
            from the residual. A strength is a number, UFL, or a function of the unknowns that
            returns UFL, with as many components as the state.
        loads: A Constant, and a table of the values that it takes, one row for each experiment. It
            may be in the sources, `point_sources` and `bcs`, but not in the operator, and the PDE
            must be linear. Readings and states then have a row for each load.
        quadrature_degree: For integrals that state none. By default UFL's estimate.
        initial_guess: Where Newton's method starts if the residual is nonlinear in w.
        petsc_options: KSP, PC and SNES options, without a prefix, that override the defaults.
    """

    def __init__(
        self,
        residual: Residual,
        state_space: fem.FunctionSpace,
        parameter_space: Declaration | None = None,
        bcs: Sequence[Condition] | None = None,
        *,
        point_sources: PointSources | None = None,
        loads: Loads | None = None,
        quadrature_degree: int | None = None,
        initial_guess: float | fem.Function = 0.0,
        petsc_options: Options | None = None,
    ) -> None:
        super().__init__(state_space, parameter_space, petsc_options)
        if not callable(residual):
            raise TypeError("residual must be a function residual(w, u, v) that returns a UFL form")
        guess = _guess_values(initial_guess, state_space)
        load, table = (None, None) if loads is None else checked_loads(loads)
        forms = Forms(residual, state_space, self._unknowns, quadrature_degree, load=load)
        workspace = Workspace(forms, bcs, point_sources)
        self._require_derivatives(workspace)
        self.equations: Stationary = (
            Stationary(workspace, self._choice, guess)
            if table is None
            else tabled_loads(workspace, self._choice, table)
        )
        if loads is None:  # a load may stand in a condition, whose values would not carry over
            own = {"bcs": bcs, "point_sources": point_sources, "initial_guess": initial_guess}
            self.restated = self._restated(PDE, residual, quadrature_degree, own)

    @property
    def is_linear(self) -> bool:
        """Whether the residual is linear in the state."""
        return self.equations.is_linear

    def solve(self, u: Values) -> Any:
        """Solve for the state, given a Function u or a dict of Functions and numbers. Collective.

        It is a Function, or with `loads` a list of one for each.

        Raises:
            SolveError: If there is none that can be trusted.
        """
        w = self.equations.solve(self._vector(u), EXACT, None, ()).w()
        states = [spaces.to_function(self.state_space, row, "w") for row in np.atleast_2d(w)]
        return states if self.equations.load_count else states[0]


def _guess_values(guess: float | fem.Function, space: fem.FunctionSpace) -> np.ndarray:
    if not isinstance(guess, fem.Function):
        return np.full(spaces.owned_size(space), checks.one_or_each("initial_guess", guess, 1)[0])
    if guess.function_space != space:
        raise ValueError("initial_guess must be a number or a Function in state_space")
    return spaces.owned(guess)
