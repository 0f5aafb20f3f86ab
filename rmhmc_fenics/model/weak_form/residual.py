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


def checked_residual(form: object, states: list[fem.Function], v: ufl.Argument) -> ufl.Form:
    """Return `form` if it is a residual in these and v, and say what is wrong with it if not."""
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"residual(w, u, v) must return a UFL form, got {type(form).__name__}. "
            "Multiply the integrand by a measure such as ufl.dx, and leave out '== 0'."
        )
    domain = states[0].function_space.mesh.ufl_domain()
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
    except (ArityMismatch, ValueError) as error:  # UFL 2024 fails while it words the former
        raise ValueError(
            f"The residual has the wrong arity: every term must be linear in v ({error})"
        ) from None
    if all(expand_derivatives(ufl.derivative(expanded, w)).empty() for w in states):
        raise ValueError("The residual does not depend on the state w, or not differentiably.")
    warn_of_empty_regions("The residual", expanded)
    return expanded


def warn_of_empty_regions(name: str, form: ufl.Form) -> None:
    """DOLFINx takes an integral for zero if nothing of its kind has its tag. Collective."""
    domain, missing = form.ufl_domain().ufl_cargo(), set()
    for integral in form.integrals():
        kind, tags = integral.integral_type(), tags_of(integral, form)
        wanted = [
            tag for tag in np.ravel([integral.subdomain_id()]).tolist() if isinstance(tag, int)
        ]
        if wanted and (tags is None or isinstance(tags, mesh.MeshTags)):
            values = np.empty(0) if tags is None else _values_on(kind, tags)
            absent = (tag for tag in wanted if not anywhere(domain.comm, tag in values))
            missing |= {f"{kind.replace('_', ' ')}s tagged {tag}" for tag in absent}
    for region in sorted(missing):
        message = f"{name} has an integral over {region}, but its measure has none."
        warnings.warn(f"{message} That term is zero.", SamplingWarning, stacklevel=5)


def _values_on(kind: str, tags: mesh.MeshTags) -> np.ndarray:
    if not kind.endswith("facet"):
        return tags.values
    topology = (
        mesh.Topology(tags.topology)
        if not isinstance(tags.topology, mesh.Topology)
        else tags.topology
    )
    topology.create_connectivity(topology.dim - 1, topology.dim)
    is_owned = tags.indices < topology.index_map(topology.dim - 1).size_local
    is_outer = np.isin(tags.indices, mesh.exterior_facet_indices(topology))
    return tags.values[is_owned & (is_outer == (kind == "exterior_facet"))]


def is_affine(form: ufl.Form, *states: fem.Function) -> bool:
    """Whether the form is linear in these together, up to a term without them."""
    slopes = [expand_derivatives(ufl.derivative(form, w)) for w in states]
    # A switch on w has no derivative, but is not linear.
    switches = extract_type(form, ufl.classes.Condition)
    held = [extract_type(part, ufl.Coefficient) for part in (*slopes, *switches)]
    return not any(w in functions for w in states for functions in held)
