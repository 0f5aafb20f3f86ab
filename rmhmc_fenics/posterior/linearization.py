"""The misfit's derivatives as users call them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from rmhmc_fenics.core.maps import composed
from rmhmc_fenics.core.misfit import Misfit
from rmhmc_fenics.core.parallel import anywhere, free_dropped
from rmhmc_fenics.model.chain_rule import Predictions
from rmhmc_fenics.model.readings.data import Data
from rmhmc_fenics.model.weak_form.symbols import KnownValues
from rmhmc_fenics.posterior.joint_prior import JointPrior

type Direction = PETSc.Vec | Mapping[str, Any]


def misfit_of(predictions: Predictions, data: Data) -> Misfit:
    """Return the misfit as a function of the unknowns u."""
    return Misfit(composed(predictions, *data.residual_maps(predictions.value)))


class Linearization:
    """The misfit alone, without the prior, at one u.

    Directions are PETSc vectors such as `function.x.petsc_vec`. Each result is a new vector that
    belongs to the caller; its dot product with a direction b is the form's value at b. With named
    unknowns, directions and results are dicts of such vectors and of numbers.

    Attributes:
        prediction: The K noise-free readings, the same on every rank.
        misfit: Half the squared, noise-scaled distance from the data.
    """

    def __init__(
        self, predictions: Predictions, data: Data, prior: JointPrior, givens: KnownValues
    ) -> None:
        self._at = misfit_of(predictions, data)
        self._unknowns, self._givens = prior.unknowns, givens
        self._layouts = {name: one.whitening.order.dofs for name, one in prior.fields.items()}
        self.prediction = predictions.value
        self.misfit = self._at.value

    def gradient(self) -> Any:
        """Return the gradient, for one PDE solve."""
        return self._result(self._misfit.gradient())

    def hessian(self, a: Direction) -> Any:
        """Apply the full Hessian, for two PDE solves after the gradient's."""
        return self._result(self._misfit.hessian(self._entries(a)))

    def fisher(self, a: Direction) -> Any:
        """Apply the Fisher information, or Gauss-Newton Hessian, for two PDE solves."""
        return self._result(self._misfit.fisher(self._entries(a)[None])[0])

    def fisher_derivative(self, a: Direction, c: Direction) -> Any:
        """Return the derivative of `fisher(a)` as u varies along c, for five PDE solves."""
        return self._result(self._misfit.fisher_derivative(self._entries(a), self._entries(c)))

    @property
    def _misfit(self) -> Misfit:
        self._givens.require_unchanged("linearize")
        return self._at

    def _entries(self, direction: Direction) -> np.ndarray:
        given = self._unknowns.by_name("A direction", direction, "a PETSc Vec")
        numbers = [given[name] for name in self._unknowns.scalars]
        if not all(isinstance(number, Real) for number in numbers):
            raise TypeError(f"A direction's entries for scalars must be numbers, got {numbers}")
        parts = [self._field_entries(name, given[name]) for name in self._layouts]
        return self._unknowns.joined("a direction", parts, list(map(float, numbers)))

    def _field_entries(self, name: str, direction: Any) -> np.ndarray:
        layout = self._layouts[name]
        if self._unknowns.named and isinstance(direction, fem.Function):
            direction = direction.x.petsc_vec
        if not isinstance(direction, PETSc.Vec):
            raise TypeError("A direction must be a PETSc Vec, such as function.x.petsc_vec")
        if not direction.handle:
            raise ValueError("This direction was destroyed: keep the Function that it belongs to")
        if anywhere(layout.comm, direction.getSizes() != layout.sizes):
            raise ValueError("A direction must be a vector of the parameter space")
        return direction.array_r

    def _result(self, values: np.ndarray) -> Any:
        unknowns = self._unknowns
        free_dropped(unknowns.layout.comm)
        found = {n: layout.vector(values[unknowns.parts[n]]) for n, layout in self._layouts.items()}
        found |= dict(zip(unknowns.scalars, unknowns.scalar_values(values).tolist(), strict=True))
        return found if unknowns.named else found.popitem()[1]
