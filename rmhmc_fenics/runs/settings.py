"""The arguments of a run."""

from dataclasses import dataclass

from rmhmc_fenics.core import checks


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
        for name, least in (("draws", 1), ("chains", 1), ("seed", 0), ("thin", 1)):
            object.__setattr__(self, name, checks.count(name, getattr(self, name), least))
        if self.warmup is not None:
            object.__setattr__(self, "warmup", checks.count("warmup", self.warmup, least=0))
