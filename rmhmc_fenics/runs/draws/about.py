"""The records that describe a run. Their fields are keys of the stored format (docs/storage.md)."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from rmhmc_fenics.core import checks, limits
from rmhmc_fenics.core.records import OTHER_KEYS
from rmhmc_fenics.posterior.criticism import Criticism
from rmhmc_fenics.runs.draws.labels import Labels
from rmhmc_fenics.runs.fingerprint import Fingerprint


@dataclass(frozen=True)
class Settings:
    """The arguments as `sample` describes them, and whether the probes are the user's own.

    Attributes:
        unknown: A later release's settings, with which this one must not continue a run.
    """

    draws: int
    warmup: int | None
    chains: int
    seed: int
    thin: int
    keep_field: bool
    own_probes: bool
    unknown: dict[str, Any] = field(default_factory=dict, metadata=OTHER_KEYS)

    def checked(self) -> "Settings":
        """Return the settings as plain integers, or refuse one that is out of bounds."""
        most = limits.TRANSITIONS
        return replace(
            self,
            draws=checks.count("draws", self.draws),
            chains=checks.count("chains", self.chains, most=limits.CHAINS),
            seed=checks.count("seed", self.seed, least=0),
            thin=checks.count("thin", self.thin, most=most),
            warmup=None if self.warmup is None else checks.count("warmup", self.warmup, 0, most),
        )


def require_room_for(draws: int, chains: int) -> None:
    """Refuse more draws than a run can hold."""
    checks.count("draws times chains", draws * chains, most=limits.DRAWS)


@dataclass(frozen=True)
class SamplerKind:
    """The name of the sampler's class, and the arguments that it was given."""

    name: str
    options: dict[str, Any] = field(default_factory=dict, metadata=OTHER_KEYS)


@dataclass(frozen=True)
class NoiseKind:
    """The noise model of one set of readings: their number, and the arguments that shape it.

    Attributes:
        terms: The names of the `Noise`'s terms. An older run does not list them.
    """

    readings: int
    inferred: bool
    degrees_of_freedom: float | None
    relative: bool
    weight: float = 1.0
    inferred_time: bool = False
    terms: list[str] | None = None


@dataclass(frozen=True)
class SpaceKind:
    """The elements of a field and of its mesh's geometry, by Basix's names."""

    cell: str
    geometry_degree: int
    geometry_variant: str
    family: str
    degree: int
    variant: str
    dpc_variant: str
    discontinuous: bool


@dataclass(frozen=True)
class About:
    """What is known of a run before it starts: the call, the unknowns and the noise.

    Attributes:
        phases: The description of each field's prior that is a level set.
        log_normaliser: The logarithm of the likelihood's constant factor, for the evidence.
        sensor_labels: The legend of each sensor, by its number, if readings have times.
        spacings: The usual distance between nodes, of each field whose length is inferred.
        guide: The residuals of the user's guide at the prior's mean, if one was given.
        fingerprint: It is taken only of a problem that is stored, or built by several groups.
        spaces: Only a stored run has them.
    """

    sampler: SamplerKind
    settings: Settings
    fields: list[str]
    scalars: list[str]
    noise: list[NoiseKind]
    phases: dict[str, dict[str, Any]] = field(default_factory=dict)
    log_normaliser: float = math.nan
    sensor_labels: dict[str, str] | None = None
    spacings: dict[str, float] | None = None
    labels: Labels | None = None
    guide: list[float] | None = None
    fingerprint: Fingerprint | None = None
    spaces: dict[str, SpaceKind] = field(default_factory=dict)


@dataclass(frozen=True)
class Modes:
    """How many searches for further modes were made, and each mode's share by its Gaussian."""

    searches: int
    weights: list[float]


@dataclass(frozen=True)
class Choice:
    """What the default sampler has chosen in a warm-up of `warmup` transitions.

    Attributes:
        lifted: The number of directions in which the metric follows the position.
        length: The length of a trajectory.
    """

    lifted: int
    step_size: float
    length: float
    warmup: int


@dataclass(frozen=True)
class Findings:
    """What the set-up found and cost, and what warm-up chose. Their checkpoints hold it.

    Attributes:
        missed: About the largest eigenvalue that the metric lacks.
        trouble: Why the search for the MAP point failed, if it did.
        map: The scalars and hyperparameters at the MAP point, if the sampler needed one.
        guides: The error of each guide that was tried, as the set-up estimated it.
    """

    missed: float = 0.0
    trouble: str = ""
    map: dict[str, Any] | None = None
    criticism: Criticism | None = None
    modes: Modes | None = None
    choice: Choice | None = None
    guides: dict[str, float] | None = None
    setup_solves: int = 0
    setup_cheap_solves: int = 0
    setup_seconds: float = 0.0


@dataclass(frozen=True)
class Notes:
    """What is added to a run after sampling. Each field is stored as an attribute of its own.

    Attributes:
        unmet_min_ess: The `min_ess` that the run did not reach within its draws.
        model_warnings: What the command's checks found amiss with the model.
        used_cells: For each field that acts in some cells only, those cells as packed text.
    """

    unmet_min_ess: float | None = None
    model_warnings: list[str] = field(default_factory=list)
    used_cells: dict[str, str] = field(default_factory=dict)
