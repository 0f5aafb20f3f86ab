"""Checking a user's residual."""

import warnings
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem import internals
from rmhmc_fenics.fem.quadrature import NoTags, tag_numbers, tags_of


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
    check_regions("The residual", expanded)
    return expanded


def check_regions(name: str, form: ufl.Form) -> None:
    """Refuse or warn of the integrals that DOLFINx would take wrongly, or for zero. Collective."""
    domain, missing, has_foreign_tags = form.ufl_domain().ufl_cargo(), set(), False
    if form.integrals_by_type("interior_facet") and _lacks_ghost_cells(domain):
        raise ValueError(
            f"{name} has an integral over interior facets, which needs the cells on both sides of "
            "a facet between ranks. Make the mesh with ghost_mode=GhostMode.shared_facet."
        )
    for integral in form.integrals():
        kind = integral.integral_type()
        tags = tags_of(integral, form)
        wanted = tag_numbers(integral)
        if wanted and isinstance(tags, mesh.MeshTags):
            top = domain.topology.dim
            if tags.dim != {"cell": top, "vertex": 0, "ridge": top - 2}.get(kind, top - 1):
                raise ValueError(
                    f"{name} has an integral over {kind.replace('_', ' ')}s, but its measure's "
                    f"tags are of entities of dimension {tags.dim}."
                )
            has_foreign_tags |= not internals.tags_belong_to(tags, domain)
        if wanted and isinstance(tags, mesh.MeshTags | NoTags):
            values = np.empty(0) if isinstance(tags, NoTags) else _values_on(kind, tags)
            absent = (tag for tag in wanted if not anywhere(domain.comm, tag in values))
            missing |= {f"{kind.replace('_', ' ')}s tagged {tag}" for tag in absent}
    for region in sorted(missing):
        message = f"{name} has an integral over {region}, but its measure has none."
        warnings.warn(f"{message} That term is zero.", SamplingWarning, stacklevel=5)
    if has_foreign_tags:
        message = f"{name} has a measure whose tags were made for another mesh."
        warnings.warn(f"{message} They may mark other places here.", SamplingWarning, stacklevel=5)


def _lacks_ghost_cells(domain: Any) -> bool:
    maps = map(domain.topology.index_map, (0, domain.topology.dim))
    shares_vertices, shares_cells = (anywhere(domain.comm, one.num_ghosts) for one in maps)
    return shares_vertices and not shares_cells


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
    """Say whether the form is linear in these together, up to a term without them."""
    slopes = [expand_derivatives(ufl.derivative(form, w)) for w in states]
    # A switch on w has no derivative, but is not linear.
    switches = extract_type(form, ufl.classes.Condition)
    held = [extract_type(part, ufl.Coefficient) for part in (*slopes, *switches)]
    return not any(w in functions for w in states for functions in held)
