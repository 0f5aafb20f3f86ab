"""The paper's model problem."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.solver_choice import Options
from rmhmc_fenics.fem.spaces import owned_boundary_facets, require_space
from rmhmc_fenics.model.pde import PDE

_ROOT, _COOLED = 1, 2  # the facets' tags
_PAPERS_BIOT = 0.1  # as in Bui-Thanh and Girolami (2014)


def thermal_fin(
    V: fem.FunctionSpace,
    root_facets: ArrayLike,
    biot: float = _PAPERS_BIOT,
    quadrature_degree: int = 4,
    parameter_space: fem.FunctionSpace | None = None,
    *,
    flux: float | type[float] = 1.0,
    h: float | type[float] | None = None,
    ambient: float | type[float] = 0.0,
    petsc_options: Options | None = None,
) -> PDE:
    """Heat conduction with conductivity exp(u): heated at the root, cooled everywhere else.

    Any of `flux`, `h` and `ambient` may be the type `float`, which makes it an unknown of that
    name. The field is then called "log_k". They may also be Constants, whose changes are followed.

    Args:
        V: The space of the temperature w.
        root_facets: This rank's indices of the boundary facets through which heat enters.
        biot: The paper's name for `h`, in its dimensionless problem.
        quadrature_degree: Of all integrals. Raise it if u varies by more than about 2 in a cell.
        parameter_space: The space of u. By default V.
        flux: The heat that enters per unit of the root's area.
        h: The heat transfer coefficient: the rest of the boundary loses h · (w - ambient).
        ambient: The temperature of the surroundings.
        petsc_options: As for `PDE`.
    """
    require_space("V", V)
    domain = V.mesh
    if h is not None and biot != _PAPERS_BIOT:
        raise ValueError("h and biot are the same coefficient: give one of them")
    if h is not float and not isinstance(h, fem.Constant):
        h = checks.positive(*(("biot (the Biot number Bi)", biot) if h is None else ("h", h)))
    given = {"h": h, "ambient": ambient, "flux": flux}
    scalars = {name: float for name, value in given.items() if value is float}
    constants = {
        name: _constant(domain, name, value) for name, value in given.items() if name not in scalars
    }
    ds = ufl.ds(domain=domain, subdomain_data=_boundary_tags(domain, root_facets))

    def residual(w: fem.Function, p: Any, v: ufl.Argument) -> ufl.Form:
        h, ambient, flux = (p[name] if name in scalars else constants[name] for name in given)
        conductivity = ufl.exp(p.log_k if scalars else p)
        conduction = conductivity * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
        return conduction + h * (w - ambient) * v * ds(_COOLED) - flux * v * ds(_ROOT)

    field = V if parameter_space is None else parameter_space
    return PDE(
        residual,
        V,
        {"log_k": field, **scalars} if scalars else field,
        quadrature_degree=quadrature_degree,
        petsc_options=petsc_options,
    )


def _constant(domain: mesh.Mesh, name: str, value: Any) -> fem.Constant:
    if isinstance(value, fem.Constant):
        return value
    return fem.Constant(domain, checks.one_or_each(name, value, 1)[0])


def _boundary_tags(domain: mesh.Mesh, root_facets: ArrayLike) -> mesh.MeshTags:
    root = owned_boundary_facets("root_facets", domain, root_facets)
    boundary, dim = mesh.exterior_facet_indices(domain.topology), domain.topology.dim - 1
    is_root = np.isin(boundary, root)
    if not anywhere(domain.comm, is_root.any()):
        raise ValueError("There is no root facet: root_facets is empty on every rank")
    if not anywhere(domain.comm, not is_root.all()):
        raise ValueError("root_facets covers the whole boundary, so no heat can leave the fin")
    return mesh.meshtags(domain, dim, boundary, np.where(is_root, _ROOT, _COOLED).astype(np.int32))
