"""Recognising PDEs that differ in their loads only, and so can share a factorisation."""

import numpy as np
import ufl
from dolfinx import mesh

from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.model.solution import Workspace


def same_structure(first: Workspace, second: Workspace) -> bool:
    """Whether two operators are equal as long as their Constants are. Collective."""
    one, other = first.forms.operator_form, second.forms.operator_form
    space = first.forms.w.function_space
    same = (
        first.forms.is_linear
        and second.forms.is_linear
        and space is second.forms.w.function_space
        and first.choice.overrides == second.choice.overrides
        and one.signature() == other.signature()
        and _given_functions(first) == _given_functions(second)
        and np.array_equal(first.operator.constrained, second.operator.constrained)
        and all(map(_same_region, one.integrals(), other.integrals()))
    )
    return not anywhere(space.mesh.comm, not same)


def same_constants(first: Workspace, second: Workspace) -> bool:
    """Whether the Constants of two operators of the same structure are equal now."""
    one, other = first.forms.operator_form.constants(), second.forms.operator_form.constants()
    return all(np.array_equal(a.value, b.value) for a, b in zip(one, other, strict=True))


def _given_functions(workspace: Workspace) -> list[int | None]:
    forms = workspace.forms
    return [None if f is forms.u else id(f) for f in forms.operator_form.coefficients()]


def _same_region(first: ufl.Integral, second: ufl.Integral) -> bool:
    one, other = first.subdomain_data(), second.subdomain_data()
    if isinstance(one, mesh.MeshTags) and isinstance(other, mesh.MeshTags):
        pairs = ((one.indices, other.indices), (one.values, other.values))
        return all(np.array_equal(*pair) for pair in pairs)
    return one is other
