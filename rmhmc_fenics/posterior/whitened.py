"""A PDE's posterior as a target: the prior's, the model's and the noise's maps, composed."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.errors import Failure, SolveError, StepError
from rmhmc_fenics.core.fidelity import EXACT, Fidelity
from rmhmc_fenics.core.guide import Guide
from rmhmc_fenics.core.hyperparameters import Hyperparameters
from rmhmc_fenics.core.layout import Block, Layout, side_by_side
from rmhmc_fenics.core.maps import LocalMap, composed
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.target import Point, PriorMap, SetFit, Target
from rmhmc_fenics.model import costs
from rmhmc_fenics.model.chain_rule import Predictions
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.readings.data import Data
from rmhmc_fenics.posterior.cheap_pdes import CheapPDEs
from rmhmc_fenics.posterior.joint_prior import JointPrior, PriorPoint, ProjectedPrior
from rmhmc_fenics.posterior.linear_problem import LinearisedPosterior

_LONG_VECTOR = 65_000  # unknowns, from which the set-up's blocks of vectors take hundreds of MB
_TRIAL_RTOL, _LOOSEST = 3e-4, 3e-3  # where the error is measured, and how far that is trusted
_LOOSE_ERROR = 1e-2  # of all of f, and of all of J, in deviations of the noise
_FAR = 30.0  # deviations of the noise, which a mistake explains better than the unknowns do


@dataclass(frozen=True, eq=False)
class WhitenedTarget(Target):
    """The posterior of z, whose residual is f = noise ∘ model ∘ prior.

    Attributes:
        prior, inferred: The prior at the hyperparameters, and their values.
        is_repeatable: Whether the solvers must give the same bits each time.
        starts: Each model's solution from which Newton's method starts, which `anchor` sets.
    """

    model: ForwardMap
    prior: JointPrior
    is_repeatable: bool
    layout: Layout
    hyperparameters: Hyperparameters
    scores: np.ndarray
    inferred: np.ndarray
    solve_cost: float
    is_large: bool
    sharpest_edge: float
    fidelity: Fidelity = EXACT
    starts: Mapping[ForwardMap, Predictions] = field(default_factory=dict)
    before_solve: Callable[[], None] = lambda: None
    guide: Guide | None = None
    cheap_pdes: Sequence[CheapPDEs] = ()

    @classmethod
    def of(cls, model: ForwardMap, prior: JointPrior, is_repeatable: bool) -> "WhitenedTarget":
        """Return the exact target at the hyperparameters' medians."""
        data = model.data
        owners = {index: data.noises[index] for index in data.owners} | prior.fields
        inferred = Hyperparameters({owner: one.hyperparameters for owner, one in owners.items()})
        has_multigrid = any(one.choice.is_large for one in model.equations)
        is_large = has_multigrid or prior.layout.size > _LONG_VECTOR
        medians = inferred.values(scores := np.zeros(len(inferred)))
        facts = scores, medians, model.solve_cost, is_large, prior.sharpest_edge
        prior = prior.given(inferred.by_owner(medians))
        return cls(model, prior, is_repeatable, prior.layout, inferred, *facts)

    @cached_property
    def data(self) -> Data:
        """The readings with their noise at the hyperparameters, and widened by the fidelity."""
        values = self.hyperparameters.by_owner(self.inferred)
        return self.model.data.given(values, self.fidelity.widening)

    @cached_property
    def widths(self) -> np.ndarray:  # type: ignore[override]
        return np.array([noise.width for noise in self.data.noises])

    @cached_property
    def hyperparameter_potential(self) -> float:  # type: ignore[override]
        counts = [noise.count for noise in self.data.noises]
        return float(self.scores @ self.scores / 2 + counts @ np.log(self.widths))

    @property
    def evaluations(self) -> int:
        return self.model.evaluations

    @property
    def least_cost(self) -> float:  # type: ignore[override]
        return costs.share(0.0, self.model.cost, self.model.unknowns.layout.size)

    @property
    def python_cost(self) -> float:  # type: ignore[override]
        return costs.share(0.0, self.model.cost, 0)

    @property
    def cheap_solves(self) -> int:
        """The number of PDE solves with the guides' operators so far."""
        own = {one for guide in self.cheap_pdes for one in guide.model.equations}
        return sum(one.solves for one in own - set(self.model.equations))

    def at(self, position: PETSc.Vec, solved: Point | None = None) -> "WhitenedPoint":
        self.before_solve()
        if isinstance(solved, WhitenedPoint) and self._can_use(solved, position):
            unknowns = solved.unknowns
            if solved.target.guide is self.guide or (solved.is_exact and self.guide is None):
                return WhitenedPoint(self, position, unknowns, solved.maps)
        elif position.dot(position) < np.inf:
            unknowns = self.prior.at(position.array_r, self.fidelity.rtol)
        else:
            raise SolveError("The parameter is not finite.", Failure.OVERFLOW)
        self.model.evaluations += 1
        if self.guide is not None:
            try:
                maps = self.guide.maps(self, position, unknowns)
                return WhitenedPoint(self, position, unknowns, maps)
            except StepError:
                if not self.guide.falls_back:
                    raise
        predictions = self.model.at(unknowns.u, self.fidelity, self.starts.get(self.model))
        return WhitenedPoint(self, position, unknowns, [*unknowns.maps, predictions])

    def given(self, scores: np.ndarray) -> "WhitenedTarget":
        if not len(scores):
            return self
        inferred = self.hyperparameters.values(scores)
        prior = self.prior.given(self.hyperparameters.by_owner(inferred))
        return replace(self, prior=prior, scores=scores, inferred=inferred)

    def with_fidelity(self, fidelity: Fidelity) -> "WhitenedTarget":
        return replace(self, fidelity=fidelity)

    def guided(self, guide: Guide | None) -> "WhitenedTarget":
        return self if guide is self.guide else replace(self, guide=guide)

    def following(self, rows: Block, centre: np.ndarray) -> Callable[[Any], PriorMap] | None:
        if not (self.prior.is_inferred and len(rows)):
            return None
        projected = ProjectedPrior(self.prior, rows, centre)
        return lambda target: projected.map(target.prior)

    def loose_rtol(self, point: Point) -> float:
        if not all(one.may_be_loose for one in self.model.equations):
            return 0.0
        stream = RandomStream(0, Purpose.PROBES)
        weights, direction = stream.normal(1, len(point.residual)), stream.block(self.layout)
        (row,), (column,) = point.pull(weights).gradients(), point.push(direction)
        loose = self.loosened(_TRIAL_RTOL).at(point.position)
        row, column = row - loose.pull(weights).gradients()[0], column - loose.push(direction)[0]
        misses = (*(loose.residual - point.residual), *column, self.layout.dot(row, row) ** 0.5)
        error = math.hypot(*misses)
        return min(_TRIAL_RTOL * _LOOSE_ERROR / error, _LOOSEST) if error > 0 else 0.0

    def anchor(self, position: PETSc.Vec) -> "WhitenedPoint":
        """Solve here, and return the point on a target whose Newton solves start from it.

        Multigrid is built anew here too. A start from the chain's previous state would be a little
        quicker, but the solution would then depend on the path, and the chain not be reversible.
        """
        self.model.forget(self.is_repeatable)
        point = self.at(position)
        starts = {self.model: point.predictions}
        for guide in self.cheap_pdes:
            guide.model.forget(self.is_repeatable)
            with suppress(StepError):
                starts[guide.model] = guide.solved(point.unknowns.u)
        return replace(self, starts=starts).at(position, point)

    def anchor_at_prior_mean(self) -> "WhitenedPoint":
        """Anchor where every search and every run begins. Scalars are at their medians there."""
        try:
            return self.anchor(self.layout.vector())
        except SolveError as error:
            centre = self.prior.describe_centre()
            message = f"The PDE cannot be solved at the prior's mean. {centre} {error}"
            raise SolveError(message, error.kind) from None

    def _can_use(self, solved: "WhitenedPoint", position: PETSc.Vec) -> bool:
        theirs, own = solved.target.fidelity, self.fidelity
        return (
            theirs.rtol <= own.rtol
            and theirs.edge_width == own.edge_width
            and solved.target.prior.values == self.prior.values
            and (position is solved.position or position.equal(solved.position))
        )


class WhitenedPoint(Point):
    """A point of that target, with the unknowns that z stands for and the maps to the readings."""

    target: WhitenedTarget

    def __init__(
        self,
        target: WhitenedTarget,
        position: PETSc.Vec,
        unknowns: PriorPoint,
        maps: list[LocalMap],
    ) -> None:
        self.unknowns, self.maps, prediction = unknowns, maps, maps[-1].value
        self.is_exact = isinstance(maps[-1], Predictions) and maps[-1].model is target.model
        self._noise = target.data.residual_maps(prediction)
        super().__init__(target, position, composed(*maps, *self._noise), prediction)

    @property
    def predictions(self) -> Predictions:
        """The PDEs' solutions."""
        assert self.is_exact and isinstance(self.maps[-1], Predictions), "A guide's are never used"
        return self.maps[-1]

    def images(self, changes: np.ndarray) -> np.ndarray:
        return composed(*self._noise).push(changes, 0.0).images

    def changes(self, images: np.ndarray) -> np.ndarray:
        return self.target.data.changes(self.prediction, images)

    def linearised(self, vectors: Block, jacobian: np.ndarray) -> LinearisedPosterior:
        return LinearisedPosterior(self, self.target.data, self.target.prior, vectors, jacobian)

    def fits(self) -> list[SetFit]:
        return self.target.data.fits(self.prediction)

    def watched(self) -> np.ndarray:
        prior, u = self.target.prior, self.unknowns.u
        fields = [prior.watched(name, u[part]) for name, part in prior.unknowns.parts.items()]
        return side_by_side([*fields, self.unknowns.scores])

    def likely_trouble(self) -> str:
        data, prediction = self.target.model.data, self.prediction
        errors = np.abs(data.errors(prediction))
        row = int(errors.argmax())
        worst = (
            f"{data.label(row)} is {data.values[row]:.6g}, where the model gives "
            f"{prediction[row]:.6g} at the prior's mean"
        )
        if errors[row] > _FAR * max(np.quantile(errors, 0.5, method="lower"), 1.0):
            return f"Look at the readings first: {worst}, and most others are far nearer"
        if errors[row] > _FAR:
            return f"The readings may be in other units, or the prior far off: {worst}"
        return "The readings agree with the prior, so run check_derivatives on the residual"
