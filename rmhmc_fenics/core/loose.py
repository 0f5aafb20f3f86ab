"""Blocks of code whose results only steer a search or a proposal, and so need few digits."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_rtol = ContextVar("rtol", default=0.0)


@contextmanager
def loose_solves(rtol: float) -> Iterator[None]:
    """Let iterations and series stop at this relative error. With 0 they are exact again."""
    token = _rtol.set(rtol)
    try:
        yield
    finally:
        _rtol.reset(token)


def allowed_rtol() -> float:
    """That of the innermost `loose_solves`."""
    return _rtol.get()
