"""Checking a user's residual, and fixing its quadrature."""

import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes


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
    return expanded


def with_fixed_quadrature(form: ufl.Form, degree: int | None) -> ufl.Form:
    """Give every integral a rule, which its derivatives inherit.

    FFCx would choose a higher degree for each derivative, which then would not be the
    derivative of what was solved.
    """
    integrals = []
    for integral in form.integrals():
        metadata = dict(integral.metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            estimate = estimate_total_polynomial_degree(integral.integrand())
            metadata["quadrature_degree"] = estimate if degree is None else degree
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def is_affine(form: ufl.Form, w: fem.Function) -> bool:
    """Whether the form is linear in w, up to a term without it."""
    if w in expand_derivatives(ufl.derivative(form, w)).coefficients():
        return False
    # A switch on w has no derivative, but is not linear.
    switches = extract_type(form, ufl.classes.Condition)
    return not any(w in extract_type(switch, ufl.Coefficient) for switch in switches)
