"""The change of (∂R/∂w)ᵀλ and of (∂R/∂u)ᵀλ along a variation, summed over many such pairs.

Eight pairs are held as the components of vector-valued Functions. One pass over the mesh then takes
a fifth of the time of eight.
"""

from collections.abc import Callable, Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.spaces import owned_size
from rmhmc_fenics.fem.vector_form import VectorForm
from rmhmc_fenics.model.unknowns import Unknowns
from rmhmc_fenics.model.variables import Variable

BATCH = 8
_BATCHED_UP_TO = 200_000  # cells, since DOLFINx copies each Function cell by cell

type Varied = Callable[[Any, Any, dict[str, Any]], ufl.Form]
"""Takes λ, the state's response and the unknowns' direction; gives λ·R's change along them."""


class Stack:
    """Several vectors of a space in one Function. Collective.

    Attributes:
        members: Each as a form reads it. There is only one if the space has no vector-valued twin.
    """

    def __init__(self, space: fem.FunctionSpace, size: int) -> None:
        self._function, self._owned = fem.Function(space), owned_size(space)
        self.members, element = [self._function], space.ufl_element()
        if size > 1 and not space.value_shape and element.sobolev_space.name in ("H1", "L2"):
            wide = fem.functionspace(space.mesh, basix.ufl.blocked_element(element, shape=(size,)))
            is_alike = np.array_equal(wide.dofmap.list, space.dofmap.list)
            if not anywhere(
                space.mesh.comm, not is_alike or owned_size(wide) != size * self._owned
            ):
                self._function = fem.Function(wide)
                self.members = [self._function[index] for index in range(size)]
        self._columns = self._function.x.array.reshape(-1, len(self.members))

    def fill(self, block: Block) -> None:
        """The first members get these rows, and the others zero."""
        self._columns[: self._owned, : len(block)] = block.T
        self._columns[: self._owned, len(block) :] = 0.0
        self._function.x.scatter_forward()


class VariedSum:
    """The forms for up to `size` pairs at a time. Collective."""

    def __init__(
        self,
        varied: Varied,
        w: fem.Function,
        unknowns: Unknowns,
        variables: Sequence[Variable],
        size: int,
    ) -> None:
        topology, spaces = (
            unknowns.mesh.topology,
            [w.function_space] * 2 + [*unknowns.fields.values()],
        )
        size = size if topology.index_map(topology.dim).size_global <= _BATCHED_UP_TO else 1
        self._stacks = [Stack(space, size) for space in spaces]
        if any(len(stack.members) < size for stack in self._stacks):
            size, self._stacks = 1, [Stack(space, 1) for space in spaces]
        self._unknowns, self._variables, self._size = unknowns, variables, size
        self._scalars = fem.Constant(unknowns.mesh, np.zeros((size, max(len(unknowns.scalars), 1))))
        terms = []
        for row, (adjoint, response, *fields) in enumerate(
            zip(*(s.members for s in self._stacks), strict=True)
        ):
            direction = {name: self._scalars[row, at] for at, name in enumerate(unknowns.scalars)}
            terms.append(
                varied(
                    adjoint, response, direction | dict(zip(unknowns.fields, fields, strict=True))
                )
            )
        form = sum(terms[1:], terms[0])
        self._on_state = VectorForm(ufl.derivative(form, w), w.function_space)
        self._on_unknowns = [VectorForm(x.derivative(form), x.space) for x in variables]

    def assemble(self, adjoints: Block, directions: Block, tangents: Block) -> list[np.ndarray]:
        """Both sums, at what the state's and the unknowns' Functions hold now."""
        sums = [np.zeros(block.shape[1]) for block in (tangents, directions)]
        blocks = [
            adjoints,
            tangents,
            *(directions[:, part] for part in self._unknowns.parts.values()),
        ]
        scalars = self._unknowns.scalar_values(directions)
        for first in range(0, len(adjoints), self._size):
            rows = slice(first, first + self._size)
            for stack, block in zip(self._stacks, blocks, strict=True):
                stack.fill(block[rows])
            self._scalars.value[:] = 0.0
            self._scalars.value[: len(scalars[rows]), : scalars.shape[1]] = scalars[rows]
            sums[0] += self._on_state.assemble()
            pairs = zip(self._variables, self._on_unknowns, strict=True)
            sums[1] += np.concatenate(
                [variable.reduce(form.assemble()) for variable, form in pairs]
            )
        return sums
