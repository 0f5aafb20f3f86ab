"""The loads that must be solved for, and the others as their combinations."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import linalg

from rmhmc_fenics.core.parallel import on_root

_DEPENDENT = 1e-12  # of a load's size: a smaller remainder is taken for rounding


@dataclass(frozen=True)
class Basis:
    """Some rows of a table of loads.

    Attributes:
        weights: Entry [l, b] is the share of the solved load b in the load l.
    """

    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def spanning(cls, comm: MPI.Intracomm, table: np.ndarray) -> "Basis":
        """For states that are linear in a row. Collective."""
        return on_root(comm, lambda: cls(*_independent(table)))

    @classmethod
    def distinct(cls, table: np.ndarray) -> "Basis":
        """For any states: only repeats are skipped."""
        _, rows, copies = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return cls(rows, np.eye(len(rows))[copies.ravel()])


def _independent(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Neither a column's unit nor a row's size may decide."""
    table = table / _or_one(np.abs(table).max(axis=0))
    sizes = _or_one(np.linalg.norm(table, axis=1))
    triangle, order = linalg.qr((table / sizes[:, None]).T, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(triangle.diagonal()) > _DEPENDENT))
    weights = np.empty((len(table), rank))
    weights[order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    return order[:rank], sizes[:, None] * weights / sizes[order[:rank]]


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)
