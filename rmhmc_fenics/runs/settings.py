"""The arguments of a run."""

from dataclasses import dataclass

from rmhmc_fenics.core import checks


@dataclass(frozen=True)
class Settings:
    """`sample` describes the fields."""

    draws: int
    warmup: int
    chains: int
    seed: int
    thin: int
    keep_field: bool

    def __post_init__(self) -> None:
        for name, least in (("draws", 1), ("warmup", 0), ("chains", 1), ("seed", 0), ("thin", 1)):
            object.__setattr__(self, name, checks.count(name, getattr(self, name), least))

    @property
    def iterations(self) -> int:
        """The transitions of one chain."""
        return self.warmup + self.draws * self.thin
