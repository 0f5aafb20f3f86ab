"""Recognising PDEs that differ in their loads only, and so can share a factorisation."""

from typing import Any

import numpy as np
import ufl
from dolfinx import mesh

from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.steepness import Steepness
from rmhmc_fenics.model.weak_form.workspace import Workspace


def same_structure(first: Workspace, second: Workspace) -> bool:
    """Say whether two operators are equal as long as their Constants are. Collective."""
    one, other = first.forms.operator_forms[0], second.forms.operator_forms[0]
    space = first.forms.w.function_space
    same = (
        first.forms.is_linear
        and second.forms.is_linear
        and space is second.forms.w.function_space
        and one.signature() == other.signature()
        and _terminals(first) == _terminals(second)
        and np.array_equal(first.fixed, second.fixed)
        and all(map(_same_region, one.integrals(), other.integrals()))
    )
    return not anywhere(space.mesh.comm, not same)


def same_constants(first: Workspace, second: Workspace) -> bool:
    """Say whether the given Constants of two operators of the same structure are equal now."""
    one, other = (space.forms.operator_forms[0].constants() for space in (first, second))
    unknown = set(first.forms.u.scalars.values())
    pairs = zip(one, other, strict=True)
    return all(a in unknown or _is_same(a, b) for a, b in pairs)


def _is_same(a: Any, b: Any) -> bool:
    if isinstance(a, Steepness) or isinstance(b, Steepness):  # whose value follows the fidelity
        return type(a) is type(b) and a.width == b.width
    return np.array_equal(a.value, b.value)


def _terminals(workspace: Workspace) -> list[object]:
    """List the name of each unknown in the operator, and the identity of each given Function."""
    form = workspace.forms.operator_forms[0]
    names = {id(symbol): name for name, symbol in workspace.forms.u.all.items()}
    functions = [names.get(id(function), id(function)) for function in form.coefficients()]
    return [*functions, *(names.get(id(constant)) for constant in form.constants())]


def _same_region(first: ufl.Integral, second: ufl.Integral) -> bool:
    one, other = first.subdomain_data(), second.subdomain_data()
    if isinstance(one, mesh.MeshTags) and isinstance(other, mesh.MeshTags):
        pairs = ((one.indices, other.indices), (one.values, other.values))
        return all(np.array_equal(*pair) for pair in pairs)
    return one is other
