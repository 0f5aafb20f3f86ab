"""The arguments of a run."""

import math
from dataclasses import dataclass

from rmhmc_fenics.core import checks, limits


@dataclass(frozen=True)
class Settings:
    """`sample` describes the fields."""

    draws: int
    warmup: int | None
    chains: int
    seed: int
    thin: int
    keep_field: bool

    def __post_init__(self) -> None:
        bounds = {"draws": (1, math.inf), "chains": (1, limits.CHAINS), "seed": (0, math.inf)}
        bounds["thin"] = 1, limits.TRANSITIONS
        bounds |= {} if self.warmup is None else {"warmup": (0, limits.TRANSITIONS)}
        for name, (least, most) in bounds.items():
            object.__setattr__(self, name, checks.count(name, getattr(self, name), least, most))


def require_room_for(draws: int, chains: int) -> None:
    """Refuse more draws than a run can hold."""
    checks.count("draws times chains", draws * chains, most=limits.DRAWS)
