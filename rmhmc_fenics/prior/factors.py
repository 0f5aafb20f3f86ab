"""Square roots of the covariance A⁻ˢM⁻¹: by eigenpairs, truncated, or by sparse solves.

The first and the last are the same matrix, A^(-s/2) M⁻¹ S with SSᵀ = M. None depends on the signs
of eigenvectors or on the basis chosen for a repeated eigenvalue.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from rmhmc_fenics.core.layout import Block, Layout
from rmhmc_fenics.fem.linear_map import DenseMap, LinearMap, Product, SparseMap
from rmhmc_fenics.fem.linear_solver import LinearSolver
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.fem.spaces import global_dofs, owned_cells
from rmhmc_fenics.prior.compressed import compressed
from rmhmc_fenics.prior.pencil import MassRoot, Pencil, TurnTaker
from rmhmc_fenics.prior.rational import fractions_for_power

_SPARE_MODES = 12  # to see the end of a repeated eigenvalue; a cube has sixfold ones
_REPEATED = 1e-8  # a relative gap, well above the eigensolver's tolerance


def by_eigenpairs(pencil: Pencil, s: float, scale: float) -> LinearMap:
    """Multiply the paper's matrix transfer technique out into one dense matrix."""
    order = pencil.order
    values, vectors = pencil.lowest_pairs(order.dofs.size)
    right = order.to_dofs.apply_transpose(pencil.mass_root.apply_transpose(vectors))
    left = vectors.T * (scale * values ** (-s / 2))
    return compressed(left @ order.layout.gather(right), order.layout)


def truncated(pencil: Pencil, s: float, scale: float, modes: int) -> tuple[LinearMap, Layout]:
    """Cut the Karhunen-Loève series at `modes` terms, or at the end of a repeated eigenvalue."""
    dofs = pencil.order.dofs
    values, vectors = pencil.lowest_pairs(min(modes + _SPARE_MODES, dofs.size))
    kept = values <= values[modes - 1] * (1 + _REPEATED)
    values, vectors = values[kept], vectors[kept]
    # Turn the modes towards fixed vectors, which undoes whatever basis SLEPc chose.
    left, _, right = np.linalg.svd(dofs.inner(vectors, pencil.generic_vectors(len(values))))
    latent = Layout.even(dofs.comm, len(values))
    return DenseMap(vectors.T * (scale * values ** (-s / 2)) @ (left @ right), latent), latent


def by_sparse_solves(pencil: Pencil, s: float, scale: float) -> tuple[list[LinearMap], int]:
    """Return the factor's stages, and the number of sparse solves in one application of it."""
    whole, fraction = divmod(round(s / 2, 12), 1)
    stages = [[pencil.stiffness_solver] for _ in range(int(whole))]
    if fraction:
        terms = fractions_for_power(fraction, *pencil.spectral_interval)
        stages.append([pencil.solver(*term) for term in terms])
    maps: list[LinearMap] = [pencil.order.to_dofs, pencil.mass_root, _Solves(stages[0], scale)]
    for solvers in stages[1:]:
        maps += [SparseMap(pencil.mass), _Solves(solvers, 1.0)]
    return maps, sum(map(len, stages))


def product_to(stages: list[LinearMap]) -> Callable[[float], LinearMap]:
    """Return the function that gives the stages' product to a relative error."""

    @lru_cache(maxsize=2)  # a trajectory alternates between exact and loose
    def product(rtol: float) -> LinearMap:
        maps = [one.to(rtol) if isinstance(one, MassRoot | _Solves) else one for one in stages]
        return Product(*maps) if len(maps) > 1 else maps[0]

    return product


@dataclass(frozen=True)
class _Solves:
    """A multiple of a sum of inverses of symmetric matrices."""

    solvers: list[LinearSolver | TurnTaker]
    scale: float
    rtol: float = 0.0

    def to(self, rtol: float) -> "_Solves":
        return replace(self, rtol=rtol)

    def apply(self, block: Block) -> Block:
        result = np.zeros(block.shape)
        for solver in self.solvers:
            result += solver.solve(block, rtol=self.rtol)
        return self.scale * result

    apply_transpose = apply


def interpolation_map(linear: NaturalOrder, discontinuous: NaturalOrder) -> SparseMap:
    """Return the interpolation matrix, on the package's communicator rather than the mesh's."""
    source, target = linear.space, discontinuous.space
    element = target.element.basix_element
    values = source.element.basix_element.tabulate(0, element.points)[0, :, :, 0]
    cells = owned_cells(target)
    rows, columns, weights = np.broadcast_arrays(
        target.dofmap.list[:cells, :, None],
        global_dofs(source)[source.dofmap.list[:cells, None, :]],
        element.interpolation_matrix @ values,
    )
    matrix = sparse.csr_array(
        (weights.ravel(), (rows.ravel(), columns.ravel())),
        shape=(discontinuous.dofs.local_size, linear.dofs.size),
    )
    return SparseMap.from_rows(matrix, discontinuous.dofs, linear.dofs)
