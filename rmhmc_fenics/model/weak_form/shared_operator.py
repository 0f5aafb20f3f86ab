"""Recognising PDEs that differ in their loads only, and so can share a factorisation."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import mesh

from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.solver_choice import SolverChoice
from rmhmc_fenics.fem.steepness import Steepness
from rmhmc_fenics.model.weak_form.workspace import Workspace


class OperatorMatch:
    """Tells whether other PDEs have the operator of one, at the same unknowns. Collective."""

    def __init__(self, workspace: Workspace, choice: SolverChoice) -> None:
        self._workspace, self._choice = workspace, choice
        self._alike: WeakKeyDictionary[Workspace, bool] = WeakKeyDictionary()

    def matches(self, other: Workspace, choice: SolverChoice) -> bool:
        """Say whether the two are equal now, and are solved in the same way."""
        if other not in self._alike:
            self._alike[other] = _same_structure(self._workspace, other)
        is_alike = self._alike[other] and self._choice.overrides == choice.overrides
        return is_alike and _same_constants(other, self._workspace)


def _same_structure(first: Workspace, second: Workspace) -> bool:
    """Say whether two operators are equal as long as their Constants are."""
    ones, others = first.forms.operator_forms, second.forms.operator_forms
    space = first.forms.w.function_space
    same = (
        first.forms.is_linear
        and second.forms.is_linear
        and space is second.forms.w.function_space
        and [one.signature() for one in ones] == [other.signature() for other in others]
        and _terminals(first) == _terminals(second)
        and np.array_equal(first.fixed, second.fixed)
        and all(map(_same_region, _integrals(first), _integrals(second)))
    )
    return not anywhere(space.mesh.comm, not same)


def _same_constants(first: Workspace, second: Workspace) -> bool:
    unknown = set(first.forms.u.scalars.values())
    pairs = zip(_constants(first), _constants(second), strict=True)
    differs = not all(a in unknown or _is_same(a, b) for a, b in pairs)
    return not anywhere(first.forms.unknowns.layout.comm, differs)


def _integrals(workspace: Workspace) -> list[ufl.Integral]:
    return [one for form in workspace.forms.operator_forms for one in form.integrals()]


def _constants(workspace: Workspace) -> list[Any]:
    return [one for form in workspace.forms.operator_forms for one in form.constants()]


def _is_same(a: Any, b: Any) -> bool:
    if isinstance(a, Steepness) or isinstance(b, Steepness):  # whose value follows the fidelity
        return type(a) is type(b) and a.width == b.width
    return np.array_equal(a.value, b.value)


def _terminals(workspace: Workspace) -> list[object]:
    """List the name of each unknown in the operator, and the identity of each given Function."""
    names = {id(symbol): name for name, symbol in workspace.forms.u.all.items()}
    held = (one for form in workspace.forms.operator_forms for one in form.coefficients())
    functions = [names.get(id(function), id(function)) for function in held]
    return [*functions, *(names.get(id(constant)) for constant in _constants(workspace))]


def _same_region(first: ufl.Integral, second: ufl.Integral) -> bool:
    one, other = first.subdomain_data(), second.subdomain_data()
    if isinstance(one, mesh.MeshTags) and isinstance(other, mesh.MeshTags):
        pairs = ((one.indices, other.indices), (one.values, other.values))
        return all(np.array_equal(*pair) for pair in pairs)
    return one is other
