"""What the residual is differentiated with respect to: each field, and all scalars together."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import total
from rmhmc_fenics.fem.pointwise import partial
from rmhmc_fenics.fem.spaces import owned_size
from rmhmc_fenics.model.unknowns import Symbols, Unknowns

type Variable = Field | Scalars
"""A part of u, with the `space` in which derivatives with respect to it are assembled."""


def variables(unknowns: Unknowns, symbols: Symbols, form: ufl.Form) -> list[Variable]:
    """Return the variables, in the order of their parts of u."""
    fields: list[Variable] = [
        Field(name, function, unknowns.parts[name]) for name, function in symbols.fields.items()
    ]
    return [*fields, Scalars(unknowns, symbols, form)] if unknowns.scalars else fields


class Field:
    """An unknown field, which UFL differentiates by as it stands."""

    def __init__(self, name: str, function: fem.Function, part: slice) -> None:
        self._name, self._function, self._part = name, function, part
        self.space = function.function_space

    def derivative(self, form: ufl.Form) -> ufl.Form:
        """Differentiate a form, which gains an argument."""
        return ufl.derivative(form, self._function)

    def along(self, form: ufl.Form, direction: dict[str, Any]) -> ufl.Form:
        """Differentiate a form along a direction, which has UFL for each unknown's name."""
        return ufl.derivative(form, self._function, direction[self._name])

    def expand(self, directions: Block) -> Block:
        """Take rows like u to rows in `space`. Collective."""
        return directions[:, self._part]

    def reduce(self, assembled: np.ndarray) -> np.ndarray:
        """Apply the transpose of `expand`, and return this part of u alone. Collective."""
        return assembled


class Scalars:
    """The scalars, with `Field`'s methods. Derivatives are assembled cell by cell, and summed.

    So one form serves any number of them, and no Real element is needed. Those that the
    integrals lack cost nothing.
    """

    def __init__(self, unknowns: Unknowns, symbols: Symbols, form: ufl.Form) -> None:
        self._unknowns, constants = unknowns, list(symbols.scalars.values())
        self._held = [i for i, one in enumerate(constants) if one in form.constants()] or [0]
        self._constants = [constants[index] for index in self._held]
        # Any basis that sums to one will do, and a vertex has no value of a discontinuous one.
        element = ("Lagrange", 1) if form.integrals_by_type("vertex") else ("DG", 0)
        self.space = fem.functionspace(unknowns.mesh, (*element, (len(self._constants),)))
        self._cells = owned_size(self.space) // len(self._constants)

    def derivative(self, form: ufl.Form) -> ufl.Form:
        form = expand_derivatives(form)
        return self._along(form, ufl.Argument(self.space, len(form.arguments())))

    def along(self, form: ufl.Form, direction: dict[str, Any]) -> ufl.Form:
        return self._along(
            expand_derivatives(form), [direction[self._unknowns.scalars[i]] for i in self._held]
        )

    def expand(self, directions: Block) -> Block:
        return np.tile(self._unknowns.scalar_values(directions)[:, self._held], self._cells)

    def reduce(self, assembled: np.ndarray) -> np.ndarray:
        comm, shape = self._unknowns.layout.comm, (self._cells, len(self._constants))
        sums = np.zeros((*assembled.shape[:-1], len(self._unknowns.scalars)))
        sums[..., self._held] = total(
            comm, assembled.reshape(*sums.shape[:-1], *shape).sum(axis=-2)
        )
        return sums if comm.rank == 0 else sums[..., :0]

    def _along(self, form: ufl.Form, direction: Any) -> ufl.Form:
        integrals = []
        for integral in form.integrals():
            for index, constant in enumerate(self._constants):
                slope, factor = partial(integral.integrand(), constant), direction[index]
                if integral.integral_type() == "interior_facet":
                    factor = factor("+")
                if not isinstance(slope, ufl.classes.Zero):
                    integrals.append(integral.reconstruct(slope * factor))
        return ufl.Form(integrals)
