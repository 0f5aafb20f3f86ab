"""Derivatives of a sum of like terms, such as one for each adjoint, time step or load.

Eight terms' Functions are held as the components of vector-valued ones. One pass over the mesh then
takes a fifth of the time of eight.
"""

import math
from collections.abc import Iterator, Sequence

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.fem.assembly import VectorForm
from rmhmc_fenics.fem.spaces import owned_size
from rmhmc_fenics.model.weak_form.variables import Variable

BATCH = 8  # more terms share more of a pass, but take longer to compile
_BATCHED_UP_TO = 200_000  # cells, since DOLFINx copies each Function cell by cell


class Stack:
    """Several vectors of a space in one Function. Collective.

    Attributes:
        members: Each as a form reads it. There is only one if the space has no vector-valued form.
    """

    def __init__(self, space: fem.FunctionSpace, size: int) -> None:
        self._function, self._owned = fem.Function(space), owned_size(space)
        self.members, element = [self._function], space.ufl_element()
        if size > 1 and not space.value_shape and not element.has_custom_quadrature:
            wide = fem.functionspace(space.mesh, basix.ufl.blocked_element(element, shape=(size,)))
            is_alike = np.array_equal(wide.dofmap.list, space.dofmap.list)
            is_alike &= owned_size(wide) == size * self._owned and space.element.interpolation_ident
            if not anywhere(space.mesh.comm, not is_alike):
                self._function = fem.Function(wide)
                self.members = [self._function[index] for index in range(size)]
        self._columns = self._function.x.array.reshape(-1, len(self.members))

    def fill(self, block: Block, rest: np.ndarray | float) -> None:
        """Give the first members these rows, and the others `rest`."""
        self._columns[: self._owned, : len(block)] = block.T
        self._columns[: self._owned, len(block) :] = rest
        self._function.x.scatter_forward()


class Summed:
    """The derivatives of a sum of copies of a form, each with its own values. Collective.

    Args:
        functions, constants: Those that differ between the copies. The form is linear in the first.
        size: The copies to take at a time, where the spaces allow it.
    """

    def __init__(
        self,
        form: ufl.Form,
        functions: Sequence[fem.Function],
        constants: Sequence[fem.Constant],
        variables: Sequence[Variable],
        size: int,
    ) -> None:
        spaces = [function.function_space for function in functions]
        domain, numbers = spaces[0].mesh, sum(math.prod(one.ufl_shape) for one in constants)
        is_small = domain.topology.index_map(domain.topology.dim).size_global <= _BATCHED_UP_TO
        self._stacks = [Stack(space, size if is_small else 1) for space in spaces]
        if any(len(stack.members) < size for stack in self._stacks):
            size, self._stacks = 1, [Stack(space, 1) for space in spaces]
        self._variables, self._size = variables, size
        self._numbers = fem.Constant(domain, np.zeros((size, max(numbers, 1))))
        copies = []
        for row in range(size):
            own = {f: stack.members[row] for f, stack in zip(functions, self._stacks, strict=True)}
            entries = (self._numbers[row, index] for index in range(numbers))
            own |= {one: _tensor(entries, one.ufl_shape) for one in constants}
            copies.append(ufl.replace(form, own))
        form = sum(copies[1:], copies[0])
        self._forms = [VectorForm(one.derivative(form), one.space) for one in variables]

    def assemble(
        self, blocks: Sequence[Block], numbers: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Return the derivative by each variable, with a copy for each row of the arguments."""
        sums: list = [0.0] * len(self._forms)
        for first in range(0, len(blocks[0]), self._size):
            rows = slice(first, first + self._size)
            for index, (stack, block) in enumerate(zip(self._stacks, blocks, strict=True)):
                stack.fill(block[rows], block[first, :, None] if index else 0.0)
            if numbers is not None:
                self._numbers.value[:, : numbers.shape[1]] = numbers[first]  # 0 could give 0 · ∞
                self._numbers.value[: len(numbers[rows]), : numbers.shape[1]] = numbers[rows]
            sums = [known + form.assemble() for known, form in zip(sums, self._forms, strict=True)]
        return [one.reduce(values) for one, values in zip(self._variables, sums, strict=True)]


def _tensor(entries: Iterator, shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    if not shape:
        return next(entries)
    return ufl.as_tensor([_tensor(entries, shape[1:]) for _ in range(shape[0])])
