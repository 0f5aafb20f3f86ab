"""The Constants and known Functions in a problem, which its user may change between calls."""

import zlib
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.model.weak_form.symbols import held_by


def givens_of(form: Any, but: Sequence[Any]) -> list[Any]:
    """Those in a form or an expression."""
    others = set(map(id, but))
    found = extract_type(form, (ufl.Constant, ufl.Coefficient))
    return [one for one in found if id(one) not in others]


class KnownValues:
    """Some of them, with a checksum of what they held. Its methods are collective."""

    def __init__(self, comm: MPI.Intracomm, terminals: list[Any]) -> None:
        self._comm, self.terminals = comm, terminals
        self._held = self._checksums()

    def changed(self) -> bool:
        """Whether any holds something else now."""
        return bool(self.terminals) and anywhere(self._comm, self._checksums() != self._held)

    def require_unchanged(self, maker: str) -> None:
        """Refuse to go on from a result that is out of date."""
        if self.changed():
            raise ValueError(
                f"A Constant or Function of the problem has changed since {maker} was called, so "
                "its result is out of date. Call it again."
            )

    def _checksums(self) -> list[int]:
        arrays = map(held_by, self.terminals)
        return [zlib.crc32(np.ascontiguousarray(array).data) for array in arrays]
