"""Linear forms that are compiled on first use and assembled many times into the same storage."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from rmhmc_fenics.fem import internals
from rmhmc_fenics.fem.jit import CompiledForm, compile_form
from rmhmc_fenics.fem.spaces import owned_size


class VectorForm:
    """A linear form on `space`, which may turn out to be zero."""

    def __init__(self, form: ufl.Form, space: fem.FunctionSpace) -> None:
        self._form = form
        self._storage = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        self._array = self._storage.array
        self._owned = self._array[: owned_size(space)]

    @cached_property
    def _batches(self) -> internals.Batches | None:
        form = expand_derivatives(self._form)
        return None if form.empty() else internals.Batches(compile_form(form))

    def assemble(
        self, lifted: CompiledForm | None = None, bcs: Sequence[fem.DirichletBC] = ()
    ) -> np.ndarray:
        """The owned entries, plus the action of `lifted` on the boundary values. Collective."""
        self._array.fill(0.0)
        if self._batches is not None:
            self._batches.add_to(self._array)
        if bcs:
            assert lifted is not None
            internals.add_lifting(self._array, lifted, bcs)
        self._storage.scatter_reverse(la.InsertMode.add)
        return self._owned.copy()
