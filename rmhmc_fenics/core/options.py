"""The tuning values of the set-up, the kernels and warm-up. No value can make the draws inexact."""

import math
from dataclasses import dataclass

QUARTER_TURN = math.pi / 2
"""The trajectory length that gives an independent draw of a Gaussian whose metric is its own."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """A sampler's recipe sets those that differ. docs/method.md explains the terms."""

    # Trajectories. A step size or a number of steps that is None is tuned.
    step_size: float | None = None
    steps: int | None = None
    acceptance: float = 0.8  # Stan's default; a higher rate takes more steps, and diverges less
    lifted_acceptance: float = 0.8  # the same where the default sampler has a moving metric
    first_step: float = 0.4  # about a quarter of a quarter turn; tuning soon leaves it
    largest_step: float = 2.0  # the leapfrog's limit of stability on a unit Gaussian
    step_jitter: float = 0.3  # the step varies by this share either way, to enter narrow places
    length_jitter: float = 0.2  # the length varies by this share either way, against resonance
    retries: int = 0  # of a failed trajectory; each costs three times the last

    # The other kernels.
    starts_from_draw: bool = True  # of the Gaussian; the paper starts at its centre
    random_mode_share: float = 0.15  # more lets chains cross between modes, but wastes trajectories
    hyperparameter_acceptance: float = 0.4  # near a random walk's best rate in one dimension

    # Warm-up. The stages of a shared one are in transitions of all chains together.
    warmup: int | None = 400  # per chain; None ends it once the tuning has settled
    window_ends: tuple[float, ...] = (0.1, 0.2, 0.35, 0.6, 0.8, 1.0)  # growing, as Stan's do
    trial_stage: int = 30  # enough to tune a step, and to count a member's cost roughly
    learning_stages: tuple[int, ...] = (40, 70, 120, 200, 300)  # an easy problem needs only two
    last_stage: int = 40  # enough to tune the step once more
    settled_change: float = 0.3  # in log step and log length; less is mostly the stages' noise
    lifted: int | None = None  # the directions that have a moving metric; None chooses them

    # Whether the sampler makes guides of its own.
    makes_guides: bool = False

    # The search for other modes.
    mode_search: float = 0.0  # it may cost as much as this many transitions
    mode_starts: int = 16  # a power of two, for the lattice; more find smaller basins
    mode_starts_if_large: int = 4  # if all of these lead to the first mode
    most_modes: int = 8  # each adds a PDE solve to every transition

    # The shear. Nonlinearities are in posterior deviations.
    straightens: bool = False
    sheared_directions: int = 16  # at most; each takes a solve at every draw of the fit
    shear_causes: int = 64  # the further directions that move those; each is a stored vector
    shear_draws: int = 16  # to fit it, and as many to test it
    least_nonlinearity: float = 0.5  # below this, steps are long enough without a shear
    most_nonlinearity_left: float = 3.0  # above this, the parabolas mislead the chain
    most_share_left: float = 0.7  # of the nonlinearity; a smaller gain does not repay the products
