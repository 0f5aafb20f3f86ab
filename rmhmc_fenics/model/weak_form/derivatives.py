"""The residual's derivatives at one state and one value of the unknowns. Nothing is solved here."""

from collections.abc import Iterator

import numpy as np

from rmhmc_fenics.core.layout import Block, side_by_side
from rmhmc_fenics.core.parallel import free_dropped
from rmhmc_fenics.fem.spaces import fill, owned_size
from rmhmc_fenics.model.protocol import Responses, Varied
from rmhmc_fenics.model.weak_form.forms import Variation
from rmhmc_fenics.model.weak_form.variables import Variable
from rmhmc_fenics.model.weak_form.workspace import Inputs, ReusedMatrix, Workspace

_VECTORS_PER_MATRIX = 30  # which take about as long to assemble


class Derivatives:
    """The `Terms` of a residual in one frame. All arrays hold owned entries.

    The residual R is the integrals plus the point terms. In the rows of a Dirichlet value g(u) it
    is w - g(u) instead.

    Args:
        load: The number of the solved load, each of which keeps its own ∂R/∂u.

    Attributes:
        points: The derivatives of the point terms, if those hold an unknown.
    """

    def __init__(self, workspace: Workspace, inputs: Inputs, load: int = 0) -> None:
        self._workspace, self._forms, self._inputs = workspace, workspace.forms, inputs
        self._load, self.points = load, workspace.varying_points(inputs)

    def sources(self, directions: Block) -> Block:
        sources = np.zeros((len(directions), self._workspace.size))
        for variable, matrix in self._couplings():
            if matrix is not None:
                coupling = self._workspace.filled(matrix, self._inputs)
                sources += coupling.apply(variable.expand(directions))
        sources = self._workspace.free_rows(sources)
        if self.points is not None:
            sources += self.points.tangent_sources(directions)
        return sources

    def gradients(self, adjoints: Block, once: bool = False) -> Block:
        workspace, forms, free = self._workspace, self._forms, self._workspace.free_rows(adjoints)
        if once:  # a vector is cheaper to assemble than the matrix
            workspace.load(self._inputs)
            fill(forms.adjoint, free[0])
            parts = [form.assemble()[None] for form in forms.gradient]
        else:
            parts = [
                np.zeros((len(free), owned_size(variable.space)))
                if matrix is None
                else workspace.filled(matrix, self._inputs).apply_transpose(free)
                for variable, matrix in self._couplings()
            ]
        found = side_by_side([x.reduce(p) for x, p in zip(forms.variables, parts, strict=True)])
        return found if self.points is None else found + self.points.gradients(adjoints)

    def varied(self, adjoints: Block, responses: Responses) -> Varied:
        self._workspace.load(self._inputs)
        unknowns, (directions, tangents) = self._forms.unknowns, responses
        fields = (directions[:, part] for part in unknowns.parts.values())
        on_state, *parts = self._forms.varied_sum(len(adjoints)).assemble(
            [self._workspace.free_rows(adjoints), tangents, *fields],
            unknowns.scalar_values(directions),
        )
        on_unknowns = side_by_side(parts)
        if self.points is not None:
            on_unknowns += self.points.varied_gradient(adjoints, directions)
        return Varied(on_state, lambda: on_unknowns)

    def second_order_sources(self, first: Responses, second: Responses) -> Block:
        """Differentiate R along the first response's first row, and each row of the second."""
        self._workspace.load(self._inputs)
        _set(self._forms.first, first, 0)
        sources = np.empty(second.states.shape)
        for row, source in enumerate(sources):
            _set(self._forms.second, second, row)
            source[:] = self._forms.twice_varied_residual.assemble()
        sources = self._workspace.free_rows(sources)
        if self.points is not None:
            sources += self.points.second_order_sources(first.directions[0], second.directions)
        return sources

    def second_derivatives(
        self, adjoints: Block, responses: Responses, matrices: dict | None = None
    ) -> np.ndarray:
        """Return this rank's share of λ·R″. `matrices` keeps those made here for the next call."""
        (directions, tangents), size = responses, len(responses.directions)
        halves = np.zeros((len(adjoints), size, size))
        if size * (size + 1) / 2 <= _VECTORS_PER_MATRIX * len(adjoints):
            for i in range(size):
                rest = Responses(directions[i:], tangents[i:])
                halves[:, i, i:] = adjoints @ self.second_order_sources(rest, rest).T
                halves[:, i, i] /= 2
            return halves + halves.mT
        self._workspace.load(self._inputs)
        blocks = [*(variable.expand(directions) for variable in self._forms.variables), tangents]
        for (row, column), compiled in self._forms.hessian_blocks.items():
            kept = {} if matrices is None else matrices
            if (row, column) not in kept:
                kept[row, column] = ReusedMatrix(compiled)
            for half, adjoint in zip(halves, self._workspace.free_rows(adjoints), strict=True):
                fill(self._forms.adjoint, adjoint)
                kept[row, column].form.assemble()
                for some in self._forms.unknowns.layout.batches(size):
                    images = kept[row, column].map.apply(blocks[column][some])
                    half[:, some] += blocks[row] @ images.T / (2 if row == column else 1)
            del kept
            free_dropped(self._forms.unknowns.layout.comm)
        if self.points is not None:
            halves += self.points.second_derivatives(adjoints, directions) / 2
        return halves + halves.mT

    def _couplings(self) -> Iterator[tuple[Variable, ReusedMatrix | None]]:
        return zip(self._forms.variables, self._workspace.couplings(self._load), strict=True)


def _set(variation: Variation, responses: Responses, row: int) -> None:
    variation.u.fill(responses.directions[row])
    fill(variation.w, responses.states[row])
