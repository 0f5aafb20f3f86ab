"""The complete electrode model (Somersalo, Cheney and Isaacson 1992), ready-made."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import anywhere, same_everywhere, together
from rmhmc_fenics.fem.solver_choice import Options
from rmhmc_fenics.fem.spaces import owned_boundary_facets, require_nodal
from rmhmc_fenics.model.electrodes.contacts import Contacts, Impedances
from rmhmc_fenics.model.electrodes.equations import Electrodes
from rmhmc_fenics.model.electrodes.observations import balanced
from rmhmc_fenics.model.pde import PDE, AnyPDE
from rmhmc_fenics.model.unknowns import Declaration
from rmhmc_fenics.model.weak_form.forms import Forms
from rmhmc_fenics.model.weak_form.workspace import Workspace

type Impedance = float | str

_FIELD = "log_sigma"


def complete_electrode_model(
    V: fem.FunctionSpace,
    electrodes: Sequence[ArrayLike],
    currents: ArrayLike,
    contact_impedance: Impedance | Sequence[Impedance],
    parameter_space: Declaration | None = None,
    conductivity: Callable[[Any], Any] | None = None,
    *,
    quadrature_degree: int | None = None,
    petsc_options: Options | None = None,
) -> PDE:
    """div(σ grad w) = 0, with w + z σ ∂w/∂n constant on each electrode. Collective.

    The rest of the boundary is insulated, and electrode 0 is the ground. It has a load for each
    pattern of currents, and is read by `ElectrodeObservations`. In 2D, σ is the conductivity times
    the depth, and z the impedance over the depth.

    Args:
        V: The space of the potential w: continuous Lagrange elements.
        electrodes: For each, this rank's indices of its boundary facets, such as `tags.find(3)`.
        currents: A row for each pattern, with what enters the body at each electrode.
        contact_impedance: z, in Ω m²: one for all electrodes, or one each. A name in place of a
            number makes it a scalar unknown. A sole field is then called "log_sigma".
        parameter_space: The other unknowns, as for `PDE`. By default a field in V.
        conductivity: Takes the unknowns, and returns σ as a UFL scalar or matrix. By default the
            exponential of the sole field.
        quadrature_degree, petsc_options: As for `PDE`.
    """
    require_nodal("V", V)
    if V.ufl_element().discontinuous:
        raise ValueError("V must have continuous elements")
    facets, currents = _checked_facets(V.mesh, electrodes), balanced("currents", currents)
    if currents.shape[1] != len(facets) or not currents.any():
        raise ValueError(
            f"currents must have a column for each of the {len(facets)} electrodes, and not be all "
            f"zero, got shape {currents.shape}"
        )
    impedances = _checked_impedances(contact_impedance, len(facets))
    same_everywhere(V.mesh.comm, "currents and contact_impedance", (currents.tobytes(), impedances))
    declared: Any = V if parameter_space is None else parameter_space
    if names := {one: float for one in impedances if isinstance(one, str)}:
        declared = dict(declared) if isinstance(declared, Mapping) else {_FIELD: declared}
        for name in names:
            if declared.setdefault(name, float) is not float:
                raise ValueError(f"{name!r} is both a contact impedance and a field")
    if not (conductivity is None or callable(conductivity)):
        raise TypeError("conductivity must be a function of the unknowns that returns UFL")
    model = V, declared, conductivity, quadrature_degree, petsc_options
    return _ElectrodePDE(*model, Contacts(V, facets), impedances, currents)


class _ElectrodePDE(PDE):
    def __init__(
        self,
        V: fem.FunctionSpace,
        declared: Declaration,
        conductivity: Callable[[Any], Any] | None,
        quadrature_degree: int | None,
        options: Options | None,
        contacts: Contacts,
        impedances: list[Impedance],
        currents: np.ndarray,
    ) -> None:
        AnyPDE.__init__(self, V, declared, options)
        unknowns = self._unknowns
        if conductivity is None and len(unknowns.fields) != 1:
            raise ValueError(f"There are {len(unknowns.fields)} fields, so give `conductivity`")

        def exponential(p: Any) -> Any:
            return ufl.exp(p[next(iter(unknowns.fields))] if unknowns.named else p)

        def residual(w: fem.Function, p: Any, v: ufl.Argument) -> ufl.Form:
            return ufl.inner((conductivity or exponential)(p) * ufl.grad(w), ufl.grad(v)) * ufl.dx

        workspace = Workspace(Forms(residual, V, unknowns, quadrature_degree), None, None)
        own = Impedances(unknowns, impedances)
        self._require_derivatives(workspace, has_others=bool(own.selection.any()))
        self.equations = Electrodes(workspace, self._choice, contacts, own, currents)


def _checked_facets(domain: mesh.Mesh, electrodes: Any) -> list[np.ndarray]:
    with together(domain.comm):
        if not isinstance(electrodes, Sequence | np.ndarray) or len(electrodes) < 2:
            raise TypeError("electrodes must be a list of two or more arrays of facet indices")
    same_everywhere(domain.comm, "The number of electrodes", len(electrodes))
    facets = [
        owned_boundary_facets(f"Electrode {index}", domain, one)
        for index, one in enumerate(electrodes)
    ]
    holders: dict[int, int] = {}
    for index, own in enumerate(facets):
        if not anywhere(domain.comm, len(own)):
            raise ValueError(
                f"Electrode {index} (counting from 0) holds no facet. Is its tag right, and is the "
                "mesh fine enough for it?"
            )
        with together(domain.comm):
            for facet in own.tolist():
                if (other := holders.setdefault(facet, index)) != index:
                    raise ValueError(f"Electrodes {other} and {index} (counting from 0) overlap")
    return facets


def _checked_impedances(given: Any, count: int) -> list[Impedance]:
    listed = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given] * count
    if len(listed) != count:
        raise ValueError(
            f"contact_impedance must have one entry, or one for each of the {count} electrodes, "
            f"got {len(listed)}"
        )
    name = "contact_impedance, unless it is an unknown's name,"
    return [str(one) if isinstance(one, str) else checks.positive(name, one) for one in listed]
