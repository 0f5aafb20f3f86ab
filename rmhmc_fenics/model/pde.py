"""A stationary PDE, stated once as a residual."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import free_dropped, shared_comm
from rmhmc_fenics.fem import spaces
from rmhmc_fenics.fem.solver_choice import Options, SolverChoice
from rmhmc_fenics.model.forms import Forms, Residual
from rmhmc_fenics.model.solution import Solution, Workspace


class PDE:
    """The equation residual(w, u, v) = 0 for all v, for the state w given the parameter u.

    Whether it is linear in w, and whether its operator is symmetric, is found out. Collective.

    Args:
        residual: Takes the state, the parameter and the test function; returns a UFL form.
        state_space: The space of w: scalar, vector-valued or mixed.
        parameter_space: The scalar space of u, on the same mesh. By default the state's.
        bcs: Dirichlet conditions on the state space or its subspaces.
        quadrature_degree: For integrals that state none. By default UFL's estimate.
        initial_guess: Where Newton's method starts if the residual is nonlinear in w.
        petsc_options: KSP, PC and SNES options, without a prefix, that override the defaults.
    """

    def __init__(
        self,
        residual: Residual,
        state_space: fem.FunctionSpace,
        parameter_space: fem.FunctionSpace | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        quadrature_degree: int | None = None,
        initial_guess: float | fem.Function = 0.0,
        petsc_options: Options | None = None,
    ) -> None:
        parameter_space = state_space if parameter_space is None else parameter_space
        spaces.require_space("state_space", state_space)
        spaces.require_space("parameter_space", parameter_space)
        if state_space.mesh is not parameter_space.mesh:
            raise ValueError("state_space and parameter_space are on different meshes")
        if parameter_space.value_shape != ():
            raise ValueError("parameter_space must be a scalar space")
        if not callable(residual):
            raise TypeError("residual must be a function residual(w, u, v) that returns a UFL form")
        if quadrature_degree is not None:
            checks.count("quadrature_degree", quadrature_degree, least=0)
        self.state_space = state_space
        self.parameter_space = parameter_space
        self._bcs = _checked_bcs(bcs, state_space)
        self._guess = _guess_values(initial_guess, state_space)
        self._choice = SolverChoice(state_space, "rmhmc_pde_", dict(petsc_options or {}))
        self._forms = Forms(residual, state_space, parameter_space, quadrature_degree)

    @property
    def is_linear(self) -> bool:
        """Whether the residual is linear in the state."""
        return self._forms.is_linear

    def solve(self, u: fem.Function) -> fem.Function:
        """The state for the parameter u. Collective.

        Raises:
            SolveError: If there is none that can be trusted.
        """
        free_dropped(shared_comm(self.state_space.mesh.comm))
        values = spaces.parameter_values("u", u, self.parameter_space)
        return Solution(self._workspace, values).state()

    @cached_property
    def _workspace(self) -> Workspace:
        return Workspace(self._forms, self._bcs, self._choice, self._guess)


def _checked_bcs(
    bcs: Sequence[fem.DirichletBC] | None, space: fem.FunctionSpace
) -> list[fem.DirichletBC]:
    conditions = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
    for bc in conditions:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs must hold dolfinx DirichletBC objects, got {type(bc).__name__}")
        # DOLFINx would skip such a condition in the matrix without a word.
        if not space._cpp_object.contains(bc._cpp_object.function_space):
            raise ValueError("A condition in bcs is not on state_space or one of its subspaces")
    return conditions


def _guess_values(guess: float | fem.Function, space: fem.FunctionSpace) -> np.ndarray:
    if not isinstance(guess, fem.Function):
        return np.full(spaces.owned_size(space), checks.one_or_each("initial_guess", guess, 1)[0])
    if guess.function_space != space:
        raise ValueError("initial_guess must be a number or a Function in state_space")
    return spaces.owned(guess)
