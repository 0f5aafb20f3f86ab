"""The prior of all unknowns, as a map from standard normal numbers."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.distribution import Distribution
from rmhmc_fenics.core.hyperparameters import Owner
from rmhmc_fenics.core.layout import Block, Concatenation, Layout, side_by_side
from rmhmc_fenics.core.maps import Affine, Entrywise, LocalMap
from rmhmc_fenics.core.parallel import same_everywhere, together, total
from rmhmc_fenics.core.target import PriorMap
from rmhmc_fenics.fem.spaces import require_same_space
from rmhmc_fenics.model.unknowns import Unknowns
from rmhmc_fenics.prior.base import Prior, Whitening
from rmhmc_fenics.prior.level_set import LevelSetPrior
from rmhmc_fenics.prior.projection import Projection

type Priors = Prior | Mapping[str, Any]

_LARGE_LOGARITHM = 10.0  # a mean beyond it may be a value that was meant as its logarithm


@dataclass(frozen=True)
class PriorPoint:
    """The unknowns u at one z, with the maps that lead there.

    Attributes:
        scores, values: Those of the scalars, on every rank.
        slopes: The derivative of φ, by entry of u.
    """

    u: np.ndarray
    maps: list[LocalMap]
    scores: np.ndarray
    values: np.ndarray
    slopes: np.ndarray | float = 1.0


class JointPrior:
    """u = φ(mean + Lz), where φ takes each scalar's score to its value and leaves the fields alone.

    z holds each field's part in turn, and then the scores. As a linear map, this object is L. All
    methods are collective.

    Attributes:
        layout: How z is split over the ranks.
        values: The hyperparameters that `given` has set, by field.
        is_inferred: Whether any field's prior has hyperparameters.
        sharpest_edge: The least width of a level set's edges, or infinity.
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
        self._scores = np.zeros(len(self.scalars) * (comm.rank == 0))
        latents = [one.latent for one in whitenings] + [Layout(comm, len(self._scores))] * bool(
            ranges
        )
        self.latent = Concatenation(comm, latents)
        self.layout, self.values = self.latent.layout, dict[str, Mapping[str, float]]()
        self.is_inferred = any(one.hyperparameters for one in self.fields.values())
        self._level_sets = {n: p for n, p in self.fields.items() if isinstance(p, LevelSetPrior)}
        self.sharpest_edge = min((one.width for one in self._level_sets.values()), default=np.inf)

    def given(self, values: Mapping[Owner, Mapping[str, float]]) -> "JointPrior":
        """Return the prior with its fields at these hyperparameters."""
        if (own := {name: values[name] for name in self.fields if name in values}) == self.values:
            return self
        other = copy.copy(self)
        other.values = own
        for name in ("whitenings", "mean"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def whitenings(self) -> list[Whitening]:
        """Each field's, made when first needed since a new length must be factored."""
        return [prior.given(self.values.get(name, {})) for name, prior in self.fields.items()]

    @cached_property
    def mean(self) -> np.ndarray:
        """The fields' means, followed by zeros for the scalars' scores."""
        return np.concatenate([*(one.mean for one in self.whitenings), self._scores])

    def at(self, z: np.ndarray, rtol: float = 0.0) -> PriorPoint:
        """Return the unknowns that z stands for."""
        linear = Affine(self.mean + self.apply(z[None], rtol)[0], self.apply, self.apply_transpose)
        if not self.scalars:
            return PriorPoint(linear.value, [linear], np.empty(0), np.empty(0))
        scores, part = self.unknowns.scalar_values(linear.value), self.unknowns.scalar_part
        pairs = zip(self.scalars.values(), scores.tolist(), strict=True)
        found = np.transpose([one.at(score) for one, score in pairs])
        u, slopes, curvatures = linear.value, np.ones_like(self.mean), np.zeros(len(self.mean))
        u[part], slopes[part], curvatures[part] = found[:, : len(self._scores)]
        maps: list[LocalMap] = [linear, Entrywise(u, slopes, curvatures, self.layout.comm)]
        return PriorPoint(u, maps, scores, found[0], slopes)

    def apply(self, block: Block, rtol: float = 0.0) -> Block:
        """Apply L to each row."""

        def of_batch(rows: Block) -> Block:
            parts = self.latent.split(rows)
            for index, one in enumerate(self.whitenings):
                parts[index] = one.factor_to(rtol).apply(parts[index])
            return side_by_side(parts)

        return self.layout.in_batches(of_batch, block)

    def apply_transpose(self, block: Block, rtol: float = 0.0) -> Block:
        """Apply Lᵀ to each row."""
        pairs = zip(self.whitenings, self.unknowns.parts.values(), strict=True)
        parts = [one.factor_to(rtol).apply_transpose(block[:, part]) for one, part in pairs]
        return self.latent.join(parts + [block[:, self.unknowns.scalar_part]] * bool(self.scalars))

    def scores(self, block: Block) -> np.ndarray:
        """Return the scalars' entries in rows like z, on every rank."""
        first = self.layout.size - len(self.scalars) - self.layout.start
        return self.layout.inner(block, np.eye(len(self.scalars), self.layout.local_size, first))

    def squares(self, z: np.ndarray) -> dict[str, float]:
        """Return the squared length of each unknown's part of z."""
        own = [z[columns] @ z[columns] for columns in self.latent.columns[: len(self.fields)]]
        squares = [*total(self.layout.comm, np.array(own)), *self.scores(z[None])[0] ** 2]
        return dict(zip([*self.fields, *self.scalars], map(float, squares), strict=True))

    def phases(self) -> dict[str, dict]:
        """Describe each level set."""
        return {name: one.describe() for name, one in self._level_sets.items()}

    def describe_centre(self) -> str:
        """Describe the unknowns at z = 0 in a sentence."""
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
        """Return a field's values at its watched degrees of freedom, on every rank."""
        rows, dofs = self._watched[name]
        values = np.zeros(len(self.fields[name].whitening.watched))
        values[rows] = field[dofs]
        return total(self.layout.comm, values)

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


class ProjectedPrior:
    """What the prior says of some functionals δ of mean + Lz. All methods are collective.

    At the hyperparameters of `usual` they are δ = rows·(z - centre). At others they stay the same
    function of the unknowns, and are d + Rz. Methods take the same prior at those others.
    """

    def __init__(self, usual: JointPrior, rows: Block, centre: np.ndarray) -> None:
        parts, self._layout = usual.latent.split(rows), usual.layout
        self._fields = {
            name: Projection(prior, usual.values.get(name, {}), own)
            for (name, prior), own in zip(usual.fields.items(), parts, strict=False)
        }
        self._of_scalars, self._offsets = (
            parts[len(usual.fields) :],
            -usual.layout.inner(centre, rows),
        )
        loads = usual.scores(rows)
        self._scalars_covariance = loads @ loads.T
        self._maps: WeakKeyDictionary[JointPrior, PriorMap] = WeakKeyDictionary()

    def moments(self, prior: JointPrior) -> tuple[np.ndarray, np.ndarray]:
        """Return d and about RRᵀ, without R."""
        covariance = sum(self._each(Projection.covariance, prior), self._scalars_covariance)
        return sum(self._each(Projection.shift, prior), self._offsets), covariance

    def map(self, prior: JointPrior) -> PriorMap:
        """Return R, d and RRᵀ. They are kept while the prior lives."""
        if prior not in self._maps:
            rows = prior.latent.join(self._each(Projection.rows, prior) + self._of_scalars)
            offsets = sum(self._each(Projection.shift, prior), self._offsets)
            self._maps[prior] = PriorMap(rows, offsets, self._layout.inner(rows, rows))
        return self._maps[prior]

    def _each(self, method: Callable[..., np.ndarray], prior: JointPrior) -> list[Any]:
        return [method(one, prior.values.get(name, {})) for name, one in self._fields.items()]
