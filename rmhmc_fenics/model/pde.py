"""A stationary PDE, stated once as a residual."""

import warnings
from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.parallel import free_dropped, shared_comm
from rmhmc_fenics.fem import spaces
from rmhmc_fenics.fem.solver_choice import Options, SolverChoice
from rmhmc_fenics.model.dirichlet import Condition, Dirichlet
from rmhmc_fenics.model.forms import Forms, Residual
from rmhmc_fenics.model.givens import givens_of
from rmhmc_fenics.model.point_sources import PointSources, source_formulas
from rmhmc_fenics.model.point_terms import PointTerms
from rmhmc_fenics.model.solution import Solution
from rmhmc_fenics.model.unknowns import Declaration, Unknowns, Values
from rmhmc_fenics.model.workspace import Workspace


class PDE:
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
        quadrature_degree: int | None = None,
        initial_guess: float | fem.Function = 0.0,
        petsc_options: Options | None = None,
    ) -> None:
        parameter_space = state_space if parameter_space is None else parameter_space
        spaces.require_space("state_space", state_space)
        unknowns = Unknowns(state_space.mesh, parameter_space)
        if not callable(residual):
            raise TypeError("residual must be a function residual(w, u, v) that returns a UFL form")
        if quadrature_degree is not None:
            checks.count("quadrature_degree", quadrature_degree, least=0)
        self.state_space = state_space
        self.parameter_space = parameter_space
        guess = _guess_values(initial_guess, state_space)
        choice = SolverChoice(state_space, "rmhmc_pde_", dict(petsc_options or {}))
        forms = Forms(residual, state_space, unknowns, quadrature_degree)
        dirichlet = Dirichlet(bcs, state_space, forms.u)
        fixed = spaces.constrained_dofs(dirichlet.bcs)
        formulas = source_formulas(point_sources, state_space, forms.u, fixed) + dirichlet.formulas
        terms = PointTerms(formulas, unknowns, forms.u) if formulas else None
        if not (forms.has_unknowns or (terms and terms.has_unknowns)):
            which = (
                f"any of {', '.join(unknowns.declared)}" if unknowns.named else "the parameter u"
            )
            raise ValueError(f"The residual does not depend on {which}, or not differentiably.")
        if state_space.mesh.comm.allreduce(spaces.owned_size(state_space) - len(fixed)) == 0:
            message = "bcs fix every degree of freedom. Does np.isclose suit this mesh's size?"
            warnings.warn(message, SamplingWarning, stacklevel=2)
        self.workspace = Workspace(unknowns, forms, dirichlet, terms, choice, guess)
        for formula in formulas:
            forms.givens += givens_of(formula.expression, list(forms.u.all.values()))
        forms.givens += [bc.g for bc in dirichlet.bcs]

    @property
    def is_linear(self) -> bool:
        """Whether the residual is linear in the state."""
        return self.workspace.forms.is_linear

    def solve(self, u: Values) -> fem.Function:
        """The state for a Function u, or for a dict of Functions and numbers. Collective.

        Raises:
            SolveError: If there is none that can be trusted.
        """
        free_dropped(shared_comm(self.state_space.mesh.comm))
        return Solution(self.workspace, self.workspace.unknowns.vector("u", u)).state()


def _guess_values(guess: float | fem.Function, space: fem.FunctionSpace) -> np.ndarray:
    if not isinstance(guess, fem.Function):
        return np.full(spaces.owned_size(space), checks.one_or_each("initial_guess", guess, 1)[0])
    if guess.function_space != space:
        raise ValueError("initial_guess must be a number or a Function in state_space")
    return spaces.owned(guess)
