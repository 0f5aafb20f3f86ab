"""The fields of a run, of which there may be none."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.layout import Block, Concatenation
from rmhmc_fenics.fem.numbering import NaturalOrder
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
