"""The residual's derivatives at one state and one value of the unknowns. Nothing is solved here."""

from collections.abc import Callable, Sequence

import numpy as np

from rmhmc_fenics.core.layout import Block, side_by_side
from rmhmc_fenics.core.parallel import free_dropped
from rmhmc_fenics.fem.linear_map import SparseMap
from rmhmc_fenics.fem.spaces import fill, owned_size
from rmhmc_fenics.model.weak_form.forms import Variation
from rmhmc_fenics.model.weak_form.point_terms import PointTermsAt
from rmhmc_fenics.model.weak_form.workspace import Couplings, ReusedMatrix, Workspace

type Response = tuple[np.ndarray, np.ndarray]
"""A direction of the unknowns, and the state's derivative along it."""

_VECTORS_PER_MATRIX = 30  # which take as long to assemble


class Derivatives:
    """All methods are collective, and all arrays hold owned entries.

    The residual R is the integrals plus the point terms. In the rows of a Dirichlet value g(u) it
    is w - g(u) instead. Any number of these may be alive: one that finds the workspace used by
    another refills it.

    Args:
        points: The point terms at u, if they hold any unknown.
        prepare: Sets whatever else the forms read.
        couplings: By default the workspace's.
    """

    def __init__(
        self,
        workspace: Workspace,
        u: np.ndarray,
        w: np.ndarray,
        points: PointTermsAt | None,
        prepare: Callable[[], object] = lambda: None,
        couplings: Couplings | None = None,
    ) -> None:
        self._workspace, self._forms, self._token = workspace, workspace.forms, object()
        self.u, self.w, self._points, self._prepare = u, w, points, prepare
        self._couplings = couplings or workspace.couplings

    def load(self) -> None:
        """Give the forms' Functions these values."""
        if self._workspace.functions_hold is not self._token:
            self._forms.u.fill(self.u)
            fill(self._forms.w, self.w)
            self._prepare()
            self._workspace.functions_hold = self._token

    @property
    def points(self) -> PointTermsAt:
        """The point terms, which must hold an unknown, ready to be differentiated."""
        assert self._points is not None
        self.load()
        return self._points

    def take_as_loaded(self) -> None:
        """Say that the forms' Functions have all that is needed for now."""
        self._workspace.functions_hold = self._token

    def filled(self, matrix: ReusedMatrix) -> SparseMap:
        """One of the workspace's matrices, here."""
        if matrix.holds is not self._token:
            self.load()
            matrix.form.assemble()
            matrix.holds = self._token
        return matrix.map

    def sources(self, directions: Block) -> Block:
        """(∂R/∂u) a for each row."""
        sources = np.zeros((len(directions), len(self.w)))
        for variable, matrix in zip(self._forms.variables, self._couplings.matrices, strict=True):
            if matrix is not None:
                sources += self.filled(matrix).apply(variable.expand(directions))
        sources = self._workspace.free_rows(sources)
        if self._points is not None:
            sources += self.points.tangent_sources(directions)
        return sources

    def gradient(self, adjoint: np.ndarray) -> np.ndarray:
        """(∂R/∂u)ᵀ λ for one λ, without the cost of assembling the matrix."""
        self.load()
        fill(self._forms.adjoint, self._workspace.free_rows(adjoint))
        pairs = zip(self._forms.variables, self._forms.gradient, strict=True)
        gradient = side_by_side([variable.reduce(form.assemble()) for variable, form in pairs])
        if self._points is not None:
            gradient += self._points.gradients(adjoint[None])[0]
        return gradient

    def gradients(self, adjoints: Block) -> Block:
        """(∂R/∂u)ᵀ λ for each row."""
        free, parts = self._workspace.free_rows(adjoints), []
        for variable, matrix in zip(self._forms.variables, self._couplings.matrices, strict=True):
            if matrix is None:
                parts.append(variable.reduce(np.zeros((len(free), owned_size(variable.space)))))
            else:
                parts.append(variable.reduce(self.filled(matrix).apply_transpose(free)))
        if self._points is None:
            return side_by_side(parts)
        return side_by_side(parts) + self.points.gradients(adjoints)

    def varied(self, adjoints: Block, directions: Block, tangents: Block) -> list[np.ndarray]:
        """How (∂R/∂w)ᵀ λ and (∂R/∂u)ᵀ λ change along a response at fixed λ, summed over rows."""
        self.load()
        unknowns = self._forms.unknowns
        fields = (directions[:, part] for part in unknowns.parts.values())
        on_state, *parts = self._forms.varied_sum(len(adjoints)).assemble(
            [self._workspace.free_rows(adjoints), tangents, *fields],
            unknowns.scalar_values(directions),
        )
        on_unknowns = side_by_side(parts)
        if self._points is not None:
            on_unknowns += self._points.varied_gradient(adjoints, directions)
        return [on_state, on_unknowns]

    def second_order_sources(self, first: Response, seconds: Sequence[Response]) -> Block:
        """R's second derivatives along the first response and each of the others."""
        self.load()
        _set(self._forms.first, first)
        sources = np.empty((len(seconds), len(self.w)))
        for source, second in zip(sources, seconds, strict=True):
            _set(self._forms.second, second)
            source[:] = self._forms.twice_varied_residual.assemble()
        sources = self._workspace.free_rows(sources)
        if self._points is not None:
            sources += self._points.second_order_sources(
                first[0], np.array([a for a, _ in seconds])
            )
        return sources

    def second_derivatives(
        self, adjoints: Block, directions: Block, tangents: Block, matrices: dict | None = None
    ) -> np.ndarray:
        """This rank's share of λ·R″ along each pair of responses, for each λ.

        Args:
            matrices: Keeps those that are made here, for the next call.
        """
        size = len(directions)
        halves = np.zeros((len(adjoints), size, size))
        if size * (size + 1) / 2 <= _VECTORS_PER_MATRIX * len(adjoints):
            responses = list(zip(directions, tangents, strict=True))
            for i, response in enumerate(responses):
                halves[:, i, i:] = adjoints @ self.second_order_sources(response, responses[i:]).T
                halves[:, i, i] /= 2
            return halves + halves.mT
        self.load()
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
        if self._points is not None:
            halves += self._points.second_derivatives(adjoints, directions) / 2
        return halves + halves.mT


def _set(variation: Variation, response: Response) -> None:
    variation.u.fill(response[0])
    fill(variation.w, response[1])
