"""Each integral has its own rule, as if it were assembled alone, and its derivatives inherit it."""

from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from rmhmc_fenics.fem import internals

_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1}


class NoTags(list):
    """In DOLFINx's own form for a measure's entities, some tags that have none."""

    def ufl_id(self) -> int:
        """By which UFL tells measures apart."""
        return id(self)


def with_fixed_quadrature(form: ufl.Form, degree: int | None) -> ufl.Form:
    """State the rule and the tags of every integral of a form whose derivatives are expanded.

    FFCx would choose another rule for each derivative, and tags that are borrowed from another term
    would go with that term. The result would then not be the derivative of what was solved.
    """
    return ufl.Form(
        [
            one.reconstruct(metadata=_rule(one, degree), subdomain_data=tags_of(one, form))
            for one in form.integrals()
        ]
    )


def separated(form: ufl.Form) -> list[ufl.Form]:
    """Forms that add up to this one, each of which DOLFINx assembles rightly.

    FFCx takes what is constant over one rule's points for constant in the cell, and reuses it under
    the kernel's other rules. So a rule of few points gets a kernel of its own. And DOLFINx takes
    one set of tags for each kind of integral.
    """
    groups: dict[str, dict[tuple, list[ufl.Integral]]] = {}
    for integral in form.integrals():
        kind, tags = integral.integral_type(), tags_of(integral, form)
        key = id(tags), _kernel_key(integral, tags is not None and internals.ONE_RULE_PER_TAG)
        group = groups.setdefault(kind, {}).setdefault(key, [])
        group.append(integral.reconstruct(subdomain_data=tags))
    parts: dict[int, list[ufl.Integral]] = {}
    for of_kind in groups.values():
        for index, integrals in enumerate(of_kind.values()):
            parts.setdefault(index, []).extend(integrals)
    return [ufl.Form(integrals) for integrals in parts.values()]


def tags_of(integral: ufl.Integral, form: ufl.Form) -> Any:
    """Its measure's tags, or else those of the form's other measures of its kind.

    If there are none, an integral over a tag gets a list in which that tag has no entities.
    """
    if integral.subdomain_data() is not None:
        return integral.subdomain_data()
    others = (one.subdomain_data() for one in form.integrals_by_type(integral.integral_type()))
    offered = list(
        {id(tags): tags for tags in others if not isinstance(tags, NoTags | None)}.values()
    )
    wanted = tag_numbers(integral)
    if wanted and len(offered) > 1:
        raise ValueError(
            f"An integral over the tag {wanted[0]} has a measure without tags, and the form has "
            "several sets of them. Give that measure its `subdomain_data`."
        )
    if wanted and not offered:
        return NoTags((tag, np.empty(0, dtype=np.int32)) for tag in wanted)
    return offered[0] if offered else None


def tag_numbers(integral: ufl.Integral) -> list[int]:
    """Return the tags that an integral is over; none if it is over everything."""
    return [tag for tag in np.ravel([integral.subdomain_id()]).tolist() if isinstance(tag, int)]


def _kernel_key(integral: ufl.Integral, stands_apart: bool) -> tuple:
    rule = integral.metadata()
    is_default = rule.get("quadrature_rule", "default") == "default"
    if is_default and rule.get("quadrature_degree", -1) > 1 and not stands_apart:
        return ()
    return tuple((key, np.asarray(value).tobytes()) for key, value in sorted(rule.items()))


def _rule(integral: ufl.Integral, degree: int | None) -> dict[str, Any]:
    rule, elements = dict(integral.metadata()), extract_elements(integral)
    for element in elements:
        if element.has_custom_quadrature:
            return _custom(*element.custom_quadrature())
    if rule.get("quadrature_degree", -1) < 0:
        if degree is None:
            degree = estimate_total_polynomial_degree(integral.integrand())
            degree += compute_integrand_scaling_factor(integral)[1]
        rule["quadrature_degree"] = degree
    # FFCx follows the pieces of a macro element only where that is an argument's.
    is_macro = any(one.polyset_type == basix.PolysetType.macroedge for one in elements)
    if is_macro and "quadrature_rule" not in rule:
        cell = integral.ufl_domain().ufl_coordinate_element().cell_type
        shape = basix.cell.subentity_types(cell)[-1 - _CODIMENSIONS[integral.integral_type()]][0]
        if shape != basix.CellType.point:
            pieces = basix.PolysetType.macroedge
            return _custom(
                *basix.make_quadrature(shape, rule["quadrature_degree"], polyset_type=pieces)
            )
    return rule


def _custom(points: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
