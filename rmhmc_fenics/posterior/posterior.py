"""The posterior, and the misfit's derivatives as users call them."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from rmhmc_fenics.core.layout import Layout
from rmhmc_fenics.core.parallel import anywhere, free_dropped
from rmhmc_fenics.fem.spaces import parameter_values, require_same_space
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.misfit import Misfit
from rmhmc_fenics.model.observations import Observations
from rmhmc_fenics.model.pde import PDE
from rmhmc_fenics.posterior.whitened import WhitenedTarget
from rmhmc_fenics.prior.base import Prior


class Posterior:
    """The law of the parameter given the readings. Collective, as are all its methods.

    Args:
        pde: One PDE, or a list with one per experiment. They share the parameter, and a
            factorisation too if their operators are the same.
        observations: One set, or a list: all of the one PDE, or one set for each.
        prior: On the PDEs' parameter space.
    """

    def __init__(
        self,
        pde: PDE | Sequence[PDE],
        observations: Observations | Sequence[Observations],
        prior: Prior,
    ) -> None:
        if not isinstance(prior, Prior):
            raise TypeError(f"prior must be a GaussianPrior or RegionPrior, got {prior!r}")
        self.pde, self.observations, self.prior = pde, observations, prior
        self._model = ForwardMap(pde, observations)
        require_same_space("The prior's space", prior.space, self._model.space)
        free_dropped(self._model.comm)

    @property
    def pde_solves(self) -> int:
        """The right-hand sides solved so far with its PDEs' operators or their adjoints."""
        return self._model.solves

    def linearize(self, u: fem.Function) -> "Linearization":
        """Solve the PDE at a copy of u, ready for the misfit's derivatives.

        Raises:
            SolveError: If the PDE has no solution there that can be trusted.
        """
        free_dropped(self._model.comm)
        misfit = Misfit(self._model, parameter_values("u", u, self._model.space))
        return Linearization(misfit, self.prior._order.dofs)

    def _target(self, repeatable: bool = False) -> WhitenedTarget:
        return WhitenedTarget(self._model, self.prior, repeatable)


class Linearization:
    """The misfit alone, without the prior, at one u.

    Directions are PETSc vectors such as `function.x.petsc_vec`. Each result is a new vector that
    belongs to the caller; its dot product with a direction b is the form's value at b.

    Attributes:
        prediction: The K noise-free readings, the same on every rank.
        misfit: Half the squared, noise-scaled distance from the data.
    """

    def __init__(self, misfit: Misfit, layout: Layout) -> None:
        self._misfit, self._layout = misfit, layout
        self.prediction = misfit.prediction
        self.misfit = misfit.value

    def gradient(self) -> PETSc.Vec:
        """The gradient. One PDE solve."""
        return self._vector(self._misfit.gradient())

    def hessian(self, a: PETSc.Vec) -> PETSc.Vec:
        """The full Hessian's action. Two PDE solves, after the gradient's."""
        return self._vector(self._misfit.hessian(self._entries(a)))

    def fisher(self, a: PETSc.Vec) -> PETSc.Vec:
        """The action of the Fisher information, or Gauss-Newton Hessian. Two PDE solves."""
        return self._vector(self._misfit.fisher(self._entries(a)[None])[0])

    def fisher_derivative(self, a: PETSc.Vec, c: PETSc.Vec) -> PETSc.Vec:
        """The derivative of `fisher(a)` as u varies along c. Five PDE solves."""
        return self._vector(self._misfit.fisher_derivative(self._entries(a), self._entries(c)))

    def _entries(self, direction: PETSc.Vec) -> np.ndarray:
        if not isinstance(direction, PETSc.Vec):
            raise TypeError("A direction must be a PETSc Vec, such as function.x.petsc_vec")
        if not direction.handle:
            raise ValueError("This direction was destroyed: keep the Function that it belongs to")
        if anywhere(self._layout.comm, direction.getSizes() != self._layout.sizes):
            raise ValueError("A direction must be a vector of the parameter space")
        return direction.array_r

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        free_dropped(self._layout.comm)
        return self._layout.vector(values)


def require_posterior(posterior: object) -> None:
    """Refuse what is no Posterior."""
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be a Posterior, got {type(posterior).__name__}")
