"""What a kernel is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from petsc4py import PETSc

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.mixture import Mixture
from rmhmc_fenics.approximation.shear import Shear
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.fidelity import EXACT
from rmhmc_fenics.core.options import Options
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.target import Point, Target
from rmhmc_fenics.samplers.integrators.dynamics import Dynamics, State
from rmhmc_fenics.samplers.tuning import Tuning, Window

type MakeDynamics = Callable[[Target, LocalGaussian], Dynamics]
"""Makes an integrator for a target, given the Gaussian at that target's hyperparameters."""


@dataclass(frozen=True)
class ChainState:
    """Where a chain is, with the mode whose integrator it uses.

    Attributes:
        gaussian: The Gaussian that this integrator was made with.
        local: The point, and what the integrator has computed there.
    """

    mode: int
    gaussian: LocalGaussian
    dynamics: Dynamics
    local: State

    def __post_init__(self) -> None:
        assert self.point.target.fidelity == EXACT, "A Metropolis test needs full solves"

    @property
    def point(self) -> Point:
        """The target's point. Its `target` has the chain's hyperparameters."""
        return self.local.point


class Proposals:
    """The Gaussians that shape a chain's proposals under one tuning. Its methods are collective.

    Attributes:
        mixture: The Gaussians of the modes between which the chain jumps.
    """

    def __init__(
        self, mixture: Mixture, tuning: Tuning, dynamics: MakeDynamics, options: Options
    ) -> None:
        self._dynamics, self.options = dynamics, options
        modes = [mixture.modes[index] for index in tuning.modes]
        if tuning.lifted or len(modes) > 1:  # the shear serves one mode with a constant metric
            modes = [replace(m, shear=Shear.none(m.metric.layout)) for m in modes]
        self._free = [mode.without_leading(tuning.lifted) for mode in modes]
        if (refit := tuning.refit) is not None:
            metric = replace(self._free[0].metric, values=refit.values, rotation=refit.rotation)
            centre = metric.layout.vector(refit.centre[0])
            self._free[0] = replace(self._free[0], centre=centre, metric=metric)
        self.mixture = Mixture(modes if tuning.lifted else self._free)

    def state_at(
        self, mode: int, target: Target, coordinates: PETSc.Vec, solved: Point | None = None
    ) -> ChainState:
        """Place a chain at these coordinates, which are the variables before the shear."""
        gaussian = self._free[mode].given(target)
        dynamics = self._dynamics(target, gaussian)
        return ChainState(mode, gaussian, dynamics, dynamics.state(coordinates, solved))

    def moved(self, old: ChainState, mode: int, point: Point, coordinates: PETSc.Vec) -> ChainState:
        """Take a chain to an accepted point, unless the integrator could not start from there."""
        try:
            new = self.state_at(mode, point.target, coordinates, point)
        except StepError:
            return old
        miss = (new.point.position - point.position).norm()
        assert miss <= 1e-8 * point.position.norm(), "The coordinates are those before the shear"
        return new


@dataclass(frozen=True)
class Context:
    """All that a kernel may use besides the state. `window` is None after warm-up."""

    proposals: Proposals
    tuning: Tuning
    window: Window | None
    stream: RandomStream

    def either_way[T](self, moves: Sequence[T]) -> Sequence[T]:
        """Return reversible moves forwards or backwards, which makes their sequence reversible."""
        return moves if self.stream.uniform() < 1 / 2 else moves[::-1]


@dataclass(frozen=True)
class Move:
    """The state that a kernel has led to. Subclasses add what adapters learn from."""

    state: ChainState


type Kernel = Callable[[ChainState, Context], Move]
"""A Markov kernel that is reversible for the posterior of its state's target.

It draws from the context's stream alone.
"""
