"""How the command ends."""

from enum import IntEnum


class Status(IntEnum):
    """The command's exit codes. Python's own 1 is left for what is not foreseen."""

    OK = 0
    BAD_INPUT = 2
    UNTRUSTED = 3
    BAD_INSTALL = 4
    INTERRUPTED = 130
    TERMINATED = 143


class InputError(ValueError):
    """A mistake of the user's, whose message says all."""
