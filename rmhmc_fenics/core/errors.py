"""The package's exceptions and warnings. Bad arguments raise ValueError or TypeError."""

from enum import IntEnum


class Failure(IntEnum):
    """Why a proposal was rejected before its Metropolis test. The numbers are stored in runs."""

    NONE = 0
    OVERFLOW = 1
    SOLVE_FAILED = 2
    NOT_CONVERGED = 3
    NOT_REVERSIBLE = 4
    DIVERGED = 5


class StepError(RuntimeError):
    """A computation that failed on every rank at once. A chain counts it and rejects."""

    def __init__(self, message: str, kind: Failure = Failure.SOLVE_FAILED) -> None:
        super().__init__(message)
        self.kind = kind


class SolveError(StepError):
    """The PDE could not be solved at this parameter."""


class StorageError(OSError):
    """A run could not be written, resumed or opened."""


class SamplingWarning(UserWarning):
    """A result that should not be trusted as it stands."""
