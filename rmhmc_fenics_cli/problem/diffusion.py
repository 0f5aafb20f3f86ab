"""capacity · ∂w/∂t - div(conductivity grad w) + decay · w = source, by regions and boundaries."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

import rmhmc_fenics as rf
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.spaces import constrained_dofs, owned_boundary_facets
from rmhmc_fenics.files.meshes.tagged import TaggedMesh
from rmhmc_fenics_cli.problem.coefficients import Coefficient, Coefficients
from rmhmc_fenics_cli.problem.table import Table

_IN_CELLS = "conductivity", "capacity", "source", "decay"
_ON_FACETS = "value", "flux", "transfer", "ambient"

type Terms = dict[str, Coefficient]


class Diffusion:
    """The equation that [equation], [regions], [boundaries] and [sources] state. Collective."""

    def __init__(self, problem: Table, part: TaggedMesh, coefficients: Coefficients) -> None:
        self._part, self._coefficients, self._has_time = part, coefficients, "time" in problem
        self._volumes = self._regions(problem)
        self._fixed: list[tuple[np.ndarray, Coefficient]] = []
        self._surfaces = self._boundaries(problem)
        self._sources = [
            (table, *source)
            for name, table in problem.tables("sources", ("point", "strength")).items()
            for source in self._point_sources(name, table)
        ]
        losses = [
            terms.keys() & {"transfer", "decay"} for _, terms in self._surfaces + self._volumes
        ]
        if not (self._has_time or self._fixed or any(losses)):
            raise problem.error(
                "boundaries",
                "needs one with a `value` or a `transfer`: else a steady state has no level.",
            )

    def pde(self, degree: int, unknowns: dict[str, Any], **in_time: Any) -> Any:
        """Build the PDE, with a state of this degree. `in_time` is passed to `TransientPDE`."""
        V = fem.functionspace(self._part.mesh, ("Lagrange", degree))
        dim, bcs = V.mesh.topology.dim - 1, []
        for facets, value in self._fixed:
            dofs = fem.locate_dofs_topological(V, dim, facets)
            bcs.append((fem.dirichletbc(0.0, dofs, V), value))
        for table, point, _ in self._sources:
            _require_effect(table, point, V, [bc for bc, _ in bcs])
        given: dict[str, Any] = {"bcs": bcs, "point_sources": [one[1:] for one in self._sources]}
        if self._has_time:
            return rf.TransientPDE(self._residual, V, unknowns, **given, **in_time)
        return rf.PDE(lambda w, p, v: self._residual(w, None, p, v, None), V, unknowns, **given)

    def cells_using(self, unknown: str) -> np.ndarray:
        """Flag each owned cell that has a term with this unknown, in it or on its facets."""
        topology, names = self._part.mesh.topology, self._coefficients.used
        dim = topology.dim
        topology.create_connectivity(dim - 1, dim)
        places = [(dim - 1, facets, [value]) for facets, value in self._fixed]
        for measure, terms in self._volumes + self._surfaces:
            tags = measure.subdomain_data()
            places.append((tags.dim, tags.find(measure.subdomain_id()), list(terms.values())))
        cells = np.arange(topology.index_map(dim).size_local)
        is_used = np.full(len(cells), any(names.get(one[2]) == unknown for one in self._sources))
        for of_dim, entities, coefficients in places:
            if unknown in map(names.get, coefficients):
                if of_dim < dim:
                    entities = mesh.compute_incident_entities(topology, entities, of_dim, dim)
                is_used |= np.isin(cells, entities)
        return is_used

    def _residual(self, w: Any, w_t: Any, p: Any, v: Any, t: Any) -> ufl.Form:
        factors = {"conductivity": ufl.dot(ufl.grad(w), ufl.grad(v)), "decay": w * v}
        factors |= {"source": -v, "flux": -v} | ({} if w_t is None else {"capacity": w_t * v})
        integrals = []
        for measure, terms in self._volumes + self._surfaces:
            values = {key: coefficient(p, t) for key, coefficient in terms.items()}
            integrands = [values[key] * factors[key] for key in values if key in factors]
            if "transfer" in values:
                integrands.append(values["transfer"] * (w - values["ambient"]) * v)
            integrals.append(sum(integrands) * measure)
        return sum(integrals)

    def _terms(self, table: Table, keys: tuple[str, ...]) -> Terms:
        if "capacity" in table and not self._has_time:
            raise table.error("capacity", "has no effect without a table [time].")
        return {key: self._coefficients.read(table, key) for key in keys if key in table}

    def _regions(self, problem: Table) -> list[tuple[ufl.Measure, Terms]]:
        """Read each region's terms. A region's own values replace those of [equation]."""
        domain, common = self._part.mesh, problem.table("equation", _IN_CELLS)
        tables, groups = problem.tables("regions", _IN_CELLS), {}
        for key in (key for key in _IN_CELLS if key in common):
            self._coefficients.check(common, key)
        for name, table in tables.items():
            with table.blamed():
                groups[table] = self._part.cells(name)
        cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local)
        rest = np.setdiff1d(cells, np.concatenate([cells[:0], *groups.values()]))
        groups |= {common: rest} if anywhere(domain.comm, len(rest)) else {}
        _require_apart(domain, groups)
        dx, volumes = ufl.dx(domain, subdomain_data=_tags(domain, 0, groups)), []
        for tag, table in enumerate(groups):
            inherited = tuple(key for key in _IN_CELLS if key not in table)
            terms = self._terms(common, inherited) | self._terms(table, _IN_CELLS)
            for key in ("conductivity", "capacity")[: 1 + self._has_time]:
                if key not in terms:
                    raise table.error(key, "is missing. Give it in [equation], or for each region.")
            volumes.append((dx(tag), terms))
        return volumes

    def _boundaries(self, problem: Table) -> list[tuple[ufl.Measure, Terms]]:
        """Read each boundary's terms. Nothing crosses the rest of the surface."""
        domain, every, groups, found = self._part.mesh, {}, {}, []
        for name, table in problem.tables("boundaries", _ON_FACETS).items():
            terms = self._terms(table, _ON_FACETS)
            if "value" in terms and len(terms) > 1:
                raise table.error("value", "fixes the state, and goes with no other key.")
            if len(lacking := {"transfer", "ambient"} - terms.keys()) == 1:
                raise table.error(
                    lacking.pop(), "is missing: the loss is transfer · (w - ambient)."
                )
            with table.blamed():
                facets = every[table] = self._part.facets(name)
                if "value" in terms:
                    self._fixed.append((facets, terms["value"]))
                elif terms:
                    groups[table] = owned_boundary_facets(f"The group {name!r}", domain, facets)
                    found.append(terms)
        _require_apart(domain, every)
        ds = ufl.ds(domain, subdomain_data=_tags(domain, 1, groups))
        return [(ds(tag), terms) for tag, terms in enumerate(found)]

    def _point_sources(self, name: str, table: Table) -> list[tuple[np.ndarray, Coefficient]]:
        """Read a source. Without a `point`, it is at each of the mesh's points of that name."""
        with table.blamed():
            points = [table.numbers("point")] if "point" in table else self._part.points(name)
        return [(point, self._coefficients.read(table, "strength")) for point in points]


def _require_effect(
    table: Table, point: np.ndarray, space: fem.FunctionSpace, bcs: list[fem.DirichletBC]
) -> None:
    with table.blamed():
        weights = rf.PointObservations([np.ravel(point)], [0.0], 1.0).matrix(space).toarray()[0]
    weights[constrained_dofs(bcs)] = 0.0
    if not anywhere(space.mesh.comm, (np.abs(weights) > 1e-6).any()):
        raise table.error("", "is on a boundary with a fixed value, where it has no effect.")


def _require_apart(domain: mesh.Mesh, groups: dict[Table, np.ndarray]) -> None:
    seen = np.empty(0, dtype=np.int32)
    for table, group in groups.items():
        if anywhere(domain.comm, np.isin(group, seen).any()):
            raise table.error("", "overlaps an earlier one, so it is unclear which holds there.")
        seen = np.r_[seen, group]


def _tags(domain: mesh.Mesh, codimension: int, groups: dict[Table, np.ndarray]) -> mesh.MeshTags:
    """Return mesh tags that number the groups from 0."""
    entities = np.concatenate([np.empty(0, dtype=np.int32), *groups.values()], dtype=np.int32)
    tags = np.repeat(np.arange(len(groups), dtype=np.int32), [len(g) for g in groups.values()])
    order = np.argsort(entities)
    return mesh.meshtags(domain, domain.topology.dim - codimension, entities[order], tags[order])
