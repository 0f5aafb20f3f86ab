"""Checking a user's residual."""

import warnings

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.quadrature import tags_of


def checked_residual(form: object, w: fem.Function, v: ufl.Argument) -> ufl.Form:
    """Return `form` if it is a residual in w and v, and say what is wrong with it if not."""
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"residual(w, u, v) must return a UFL form, got {type(form).__name__}. "
            "Multiply the integrand by a measure such as ufl.dx, and leave out '== 0'."
        )
    domain = w.function_space.mesh.ufl_domain()
    terminals = (*form.coefficients(), *form.arguments())
    meshes = {*form.ufl_domains(), *(t.ufl_function_space().ufl_domain() for t in terminals)}
    if meshes != {domain}:
        raise ValueError("The residual uses a measure or a function on a different mesh than w's.")
    if form.arguments() != (v,):
        raise ValueError(
            f"The residual has the wrong arity: it has {len(form.arguments())} argument(s), and "
            "must have one, the test function v that it is given. Use w, not a TrialFunction."
        )
    expanded = expand_derivatives(form)
    try:
        check_form_arity(remove_complex_nodes(expanded), (v,))
    except ArityMismatch as error:
        raise ValueError(
            f"The residual has the wrong arity: every term must be linear in v ({error})"
        ) from None
    if expand_derivatives(ufl.derivative(expanded, w)).empty():
        raise ValueError("The residual does not depend on the state w, or not differentiably.")
    _warn_of_empty_regions(expanded)
    return expanded


def _warn_of_empty_regions(form: ufl.Form) -> None:
    """DOLFINx takes an integral over a tag that nothing has for zero."""
    comm, missing = form.ufl_domain().ufl_cargo().comm, set()
    for integral in form.integrals():
        kind, tags = integral.integral_type().replace("_", " "), tags_of(integral, form)
        if tags is None or isinstance(tags, mesh.MeshTags):
            for tag in np.ravel([integral.subdomain_id()]).tolist():
                is_there = not isinstance(tag, int) or (tags is not None and tag in tags.values)
                missing |= set() if anywhere(comm, is_there) else {f"{kind}s tagged {tag}"}
    for region in sorted(missing):
        message = f"The residual has an integral over {region}, but its measure has none."
        warnings.warn(f"{message} That term is zero.", SamplingWarning, stacklevel=5)


def is_affine(form: ufl.Form, w: fem.Function) -> bool:
    """Whether the form is linear in w, up to a term without it."""
    if w in expand_derivatives(ufl.derivative(form, w)).coefficients():
        return False
    # A switch on w has no derivative, but is not linear.
    switches = extract_type(form, ufl.classes.Condition)
    return not any(w in extract_type(switch, ufl.Coefficient) for switch in switches)
