"""The fields of a run, of which there may be none: their moments, and the cells where they act."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from rmhmc_fenics.core.layout import Block, Concatenation
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.fem.spaces import input_cell_numbers
from rmhmc_fenics.runs.draws.variables import FieldVariables


class Fields:
    """A run's fields, each in natural order. Checkpoints hold them end to end, as one vector.

    Attributes:
        variables: The names of each field's variables.
        distributed: Each field's order, by the name of the variable that holds its draws.
        layout: The layout of that one vector.
    """

    def __init__(self, comm: MPI.Intracomm, orders: Mapping[str, NaturalOrder]) -> None:
        self.orders = dict(orders)
        self.variables = {name: FieldVariables.of(name) for name in orders}
        self.distributed = {self.variables[name].draws: order for name, order in orders.items()}
        self._joined = Concatenation(comm, [order.layout for order in orders.values()])
        self.layout = self._joined.layout
        self.comm = self.layout.comm

    def join(self, parts: list[np.ndarray]) -> Block:
        """Join a vector for each field into a block of one row. Collective."""
        return self._joined.join([part[None] for part in parts]) if parts else np.empty((1, 0))

    def part(self, name: str, joined: np.ndarray) -> np.ndarray:
        """Return one field's part of a joined vector. Collective."""
        return self._joined.split(joined[None])[list(self.orders).index(name)][0]


@dataclass(frozen=True)
class Moments:
    """The number of draws, their mean, and their summed squares about that mean."""

    count: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, size: int) -> "Moments":
        """Return the moments of no draws."""
        return cls(0, np.zeros(size), np.zeros(size))

    @classmethod
    def of(cls, rows: np.ndarray) -> "Moments":
        """Return the moments of these draws, which are a row each."""
        mean = rows.mean(axis=0)
        return cls(len(rows), mean, np.square(rows - mean).sum(axis=0))

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        squares = self.squares + other.squares + self.count * share * gap**2
        return Moments(count, self.mean + share * gap, squares)

    def std(self) -> np.ndarray:
        """Return the sample standard deviation."""
        return np.sqrt(self.squares / max(self.count - 1, 1))


def packed(domain: mesh.Mesh, is_used: np.ndarray) -> str:
    """Pack a flag for each owned cell into text, in the order of the mesh's input. Collective."""
    flags = np.zeros(domain.topology.index_map(domain.topology.dim).size_global, dtype=bool)
    flags[np.concatenate(domain.comm.allgather(input_cell_numbers(domain)[is_used]))] = True
    return base64.b64encode(zlib.compress(np.packbits(flags).tobytes())).decode()


def unpacked(domain: mesh.Mesh, text: str | None) -> np.ndarray | None:
    """Return the flag of each owned cell, or None for a field that acts everywhere."""
    if text is None:
        return None
    bits = np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype=np.uint8)
    return np.unpackbits(bits).astype(bool)[input_cell_numbers(domain)]
