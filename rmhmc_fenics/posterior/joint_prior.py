"""The prior of all unknowns, as a map from standard normal numbers."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.distribution import Distribution
from rmhmc_fenics.core.layout import Block, Concatenation, Layout, side_by_side
from rmhmc_fenics.core.parallel import same_everywhere, together, total
from rmhmc_fenics.fem.spaces import require_same_space
from rmhmc_fenics.model.unknowns import Unknowns
from rmhmc_fenics.prior.base import Prior
from rmhmc_fenics.prior.level_set import LevelSetPrior

type Priors = Prior | Mapping[str, Any]

_LARGE_LOGARITHM = 10.0


class JointPrior:
    """u = φ(mean + Lz), where φ takes each scalar's score to its value and leaves the fields alone.

    z holds each field's part in turn, and then the scores. As a linear map, this object is L. All
    methods are collective.

    Attributes:
        layout: Of z.
        bounds: Where each field starts in z, and then the scores.
    """

    def __init__(self, unknowns: Unknowns, given: Priors) -> None:
        self.unknowns, comm = unknowns, unknowns.layout.comm
        given = unknowns.by_name("prior", given, "a GaussianPrior or RegionPrior")
        self.fields = {name: self._checked(name, given[name]) for name in unknowns.fields}
        with together(comm):
            self.scalars = {
                name: Distribution(unknowns.label("prior", name), given[name])
                for name in unknowns.scalars
            }
        ranges = [one.quantiles([-1, 1]).tolist() for one in self.scalars.values()]
        same_everywhere(comm, "The scalars' priors", ranges)
        whitenings = [prior.whitening for prior in self.fields.values()]
        scores = np.zeros(len(self.scalars) * (comm.rank == 0))
        self._factors = [one.factor for one in whitenings]
        self._latent = Concatenation(
            comm, [one.latent for one in whitenings] + [Layout(comm, len(scores))] * bool(ranges)
        )
        self.layout, self.bounds = self._latent.layout, self._latent.bounds
        self.mean = np.concatenate([*(one.mean for one in whitenings), scores])

    def at(self, z: np.ndarray) -> "PriorPoint":
        """The unknowns that z stands for."""
        return PriorPoint(self, self.mean + self.apply(z[None])[0])

    def apply(self, block: Block) -> Block:
        return self.layout.in_batches(self._apply, block)

    def _apply(self, block: Block) -> Block:
        parts = self._latent.split(block)
        for index, factor in enumerate(self._factors):
            parts[index] = factor.apply(parts[index])
        return side_by_side(parts)

    def apply_transpose(self, block: Block) -> Block:
        pairs = zip(self._factors, self.unknowns.parts.values(), strict=True)
        parts = [factor.apply_transpose(block[:, part]) for factor, part in pairs]
        return self._latent.join(parts + [block[:, self.unknowns.scalar_part]] * bool(self.scalars))

    def scores(self, block: Block) -> np.ndarray:
        """The scalars' entries in rows like z, on every rank."""
        units = np.eye(len(self.scalars), self.layout.local_size, self._first_score)
        return self.layout.inner(block, units)

    def squares(self, z: np.ndarray) -> dict[str, float]:
        """The squared length of each unknown's part of z."""
        own = [z[columns] @ z[columns] for columns in self._latent.columns[: len(self.fields)]]
        squares = [*total(self.layout.comm, np.array(own)), *self.scores(z[None])[0] ** 2]
        return dict(zip([*self.fields, *self.scalars], map(float, squares), strict=True))

    def phases(self) -> dict[str, dict]:
        """The description of each level set."""
        pairs = self.fields.items()
        return {name: one.describe() for name, one in pairs if isinstance(one, LevelSetPrior)}

    def describe_centre(self) -> str:
        """The unknowns at z = 0, as a sentence."""
        found = [f"{name} is {one.at(0.0)[0]:.6g}" for name, one in self.scalars.items()]
        hint = ""
        for name, part in self.unknowns.parts.items():
            ends = [(sign * self.mean[part]).max(initial=-np.inf) for sign in (-1, 1)]
            low, high = total(self.layout.comm, np.array(ends), MPI.MAX) * [-1, 1] + 0.0
            found.append(f"{name} is {low:.6g}" + f" to {high:.6g}" * bool(high > low))
            if max(-low, high) > _LARGE_LOGARITHM:
                hint = f" If the residual takes exp({name}), the mean must be a logarithm."
        return f"There, {', '.join(found)}.{hint}"

    def watched(self, name: str, field: np.ndarray) -> np.ndarray:
        """A field's values at its watched degrees of freedom, on every rank."""
        rows, dofs = self._watched[name]
        values = np.zeros(len(self.fields[name].whitening.watched))
        values[rows] = field[dofs]
        return total(self.layout.comm, values)

    @cached_property
    def columns(self) -> Block:
        """Those of L, for small problems."""
        return self.apply(self.layout.identity())

    @property
    def _first_score(self) -> int:
        return self.layout.size - len(self.scalars) - self.layout.start

    @cached_property
    def _watched(self) -> dict[str, tuple[np.ndarray, ...]]:
        found: dict[str, tuple[np.ndarray, ...]] = {}
        for name, prior in self.fields.items():
            order = prior.whitening.order
            owned = order.index[: order.dofs.local_size]
            found[name] = np.intersect1d(prior.whitening.watched, owned, return_indices=True)[1:]
        return found

    def _checked(self, name: str, prior: object) -> Prior:
        label = self.unknowns.label("prior", name)
        if not isinstance(prior, Prior):
            raise TypeError(
                f"{label} must be a GaussianPrior or RegionPrior, or a LevelSetPrior, got {prior!r}"
            )
        which = f"The space of {label}" if self.unknowns.named else "The prior's space"
        require_same_space(which, prior.space, self.unknowns.fields[name])
        return prior


class PriorPoint:
    """u at one z, with φ's derivatives there. Collective.

    Attributes:
        scores, values, slopes, curvatures: φ's arguments, values and derivatives, on every rank.
    """

    def __init__(self, prior: JointPrior, before: np.ndarray) -> None:
        self._part, self.u = prior.unknowns.scalar_part, before
        self.scores = self.values = self.slopes = self.curvatures = np.empty(0)
        self._holds_scalars = self._part.stop > self._part.start
        if prior.scalars:
            self.scores = prior.unknowns.scalar_values(before)
            pairs = zip(prior.scalars.values(), self.scores.tolist(), strict=True)
            self.values, self.slopes, self.curvatures = np.transpose([d.at(s) for d, s in pairs])
        if self._holds_scalars:
            self.u[self._part] = self.values

    def stretch(self, block: Block) -> Block:
        """φ′ applied to rows like u."""
        if self._holds_scalars:
            block = block.copy()
            block[..., self._part] *= self.slopes
        return block

    def chain_rule(self, hessians: np.ndarray, slopes: np.ndarray, directions: Block) -> np.ndarray:
        """Σⱼ Hⱼaⱼ before φ, from that sum after φ, the functions' slopes by the scalars, and aⱼ."""
        result = self.stretch(hessians)
        if self._holds_scalars:
            products = slopes * directions[:, self._part]
            result[self._part] += self.curvatures * products.sum(axis=0)
        return result
