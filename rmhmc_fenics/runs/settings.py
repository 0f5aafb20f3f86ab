"""The arguments of `sample` that decide a run's draws."""

from dataclasses import dataclass, field, replace
from typing import Any

from rmhmc_fenics.core import checks, limits
from rmhmc_fenics.core.records import OTHER_KEYS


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
