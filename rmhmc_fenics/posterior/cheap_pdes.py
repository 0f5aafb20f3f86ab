"""Cheaper PDEs as a guide: a user's own, or those that can be made of the posterior's."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.guide import Guide
from rmhmc_fenics.core.layout import Block, side_by_side
from rmhmc_fenics.core.maps import Affine, LocalMap
from rmhmc_fenics.fem.linear_map import LinearMap
from rmhmc_fenics.fem.transfer import projection
from rmhmc_fenics.model import costs
from rmhmc_fenics.model.coarser import coarser_pdes
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.pde import AnyPDE
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.unknowns import Unknowns

GIVEN = "the guide that was given"
_DEAREST = 0.65  # of the exact model's cost, or of the last guide's: a dearer one saves too little


class CheapPDEs(Guide):
    """Another model of the same readings, to whose spaces the unknowns are projected.

    Args:
        like: A guide whose unknowns have the same spaces, so that its projections serve.
    """

    def __init__(
        self, name: str, model: ForwardMap, exact: ForwardMap, like: "CheapPDEs | None" = None
    ) -> None:
        self.name, self.model = name, model
        self.cost = costs.share(model.cost, exact.cost, exact.unknowns.layout.size)
        self._from, self._to = exact.unknowns, model.unknowns
        self.projections: dict[str, LinearMap] = {
            name: like.projections[name] if like else projection(self._from.fields[name], space)
            for name, space in self._to.fields.items()
            if space != self._from.fields[name]
        }
        on_first_rank = len(self._to.scalars) * (model.comm.rank == 0)
        self._order = [self._from.scalars.index(name) for name in self._to.scalars][:on_first_rank]
        self._is_alike = not self.projections and list(self._to.declared) == list(
            self._from.declared
        )

    def maps(self, target: Any, position: PETSc.Vec, unknowns: Any) -> list[LocalMap]:
        maps = list(unknowns.maps)
        if not self._is_alike:
            maps.append(Affine(self._carried(unknowns.u[None])[0], self._carried, self._returned))
        return [
            *maps,
            self.model.at(maps[-1].value, target.fidelity, target.starts.get(self.model)),
        ]

    def solved(self, u: np.ndarray) -> Any:
        """Solve from the PDEs' own initial guesses."""
        return self.model.at(self._carried(u[None])[0])

    def _carried(self, block: Block, _: float = 0.0) -> Block:
        parts = {name: block[:, self._from.parts[name]] for name in self._to.fields}
        parts |= {name: one.apply(parts[name]) for name, one in self.projections.items()}
        return side_by_side([*parts.values(), block[:, self._from.scalar_part][:, self._order]])

    def _returned(self, block: Block, _: float) -> Block:
        parts = {name: block[:, self._to.parts[name]] for name in self._from.fields}
        parts |= {name: one.apply_transpose(parts[name]) for name, one in self.projections.items()}
        scalars = block[:, self._to.scalar_part][:, np.argsort(self._order).astype(int)]
        return side_by_side([*parts.values(), scalars])


def automatic(exact: ForwardMap, given: CheapPDEs | None = None) -> list[CheapPDEs]:
    """Return the cheaper versions of a model, or of its guide, that may pay. Collective."""
    source, prefix = (given.model, f"{given.name}, with ") if given else (exact, "")
    found, readings = [], [one for _, one in source.pairs]
    for family in coarser_pdes(source.pdes, np.fmax.reduce(exact.times)):
        last = given.cost if given else 1.0
        for name, pdes in family:
            each = [pdes[source.pdes.index(pde)] for pde, _ in source.pairs]
            with suppress(ValueError):  # readings may need what a lower degree lacks
                guide = CheapPDEs(prefix + name, _model_of(each, readings), exact, given)
                if guide.cost < _DEAREST * last:
                    found.append(guide)
                    last = guide.cost
    return found


def given(
    exact: ForwardMap, pde: Any, observations: Observations | Sequence[Observations]
) -> CheapPDEs:
    """Return a user's guide, or say why it cannot be one. Collective."""
    pdes = list(pde) if isinstance(pde, list | tuple) else [pde]
    if not pdes or not all(isinstance(one, AnyPDE) for one in pdes):
        raise TypeError(
            "guide must be a cheaper PDE, a list with one for each PDE, a Posterior that has such, "
            f"or False for none. Got {pde!r}."
        )
    if len(pdes) != len(exact.pairs) and not len(pdes) == len(exact.pdes) == 1:
        wanted = len(exact.pairs) if len(exact.pdes) > 1 else 1
        raise ValueError(
            f"The posterior lists {wanted} PDE{'s' * (wanted > 1)}, but guide lists {len(pdes)}"
        )
    for one in pdes:
        if MPI.Comm.Compare(one.state_space.mesh.comm, exact.comm) > MPI.CONGRUENT:
            raise ValueError("The guide's mesh must be on the same ranks as the posterior's")
    try:
        model = _model_of(pdes * (len(exact.pairs) // len(pdes)), observations)
    except ValueError as error:
        raise ValueError(
            f"The guide cannot give the posterior's readings. {error} The guide's mesh and times "
            "must cover the sensors; on a curved wall, the readings' `tolerance` can allow for it."
        ) from None
    if len(model.data.values) != len(exact.data.values):
        raise ValueError("The guide must have the same readings as the posterior")
    if _kinds(model.unknowns) != _kinds(exact.unknowns):
        raise ValueError(
            f"The guide has other unknowns than the posterior: it has "
            f"{', '.join(_kinds(model.unknowns))}, and not {', '.join(_kinds(exact.unknowns))}"
        )
    try:
        return CheapPDEs(GIVEN, model, exact)
    except ValueError:
        raise ValueError(
            "The guide's mesh reaches beyond the posterior's by over a quarter of a cell, so the "
            "fields have no values there. Check that both have the same outline and units."
        ) from None


def _model_of(pdes: list[AnyPDE], readings: Observations | Sequence[Observations]) -> ForwardMap:
    with warnings.catch_warnings(action="ignore"):  # the posterior has given them already
        return ForwardMap(pdes, readings)


def _kinds(unknowns: Unknowns) -> list[str]:
    fields = [f"the field {name}" for name in sorted(unknowns.fields)]
    return fields + [f"the scalar {name}" for name in sorted(unknowns.scalars)]
