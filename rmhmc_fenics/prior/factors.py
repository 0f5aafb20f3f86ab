"""Square roots of the covariance A⁻ˢM⁻¹: by eigenpairs, truncated, or by sparse solves.

The first and the last are the same matrix, A^(-s/2) M⁻¹ S with SSᵀ = M. None depends on the signs
of eigenvectors or on the basis chosen for a repeated eigenvalue.
"""

import numpy as np

from rmhmc_fenics.core.layout import Block, Layout
from rmhmc_fenics.core.loose import allowed_rtol
from rmhmc_fenics.fem.linear_map import DenseMap, LinearMap, Product, SparseMap
from rmhmc_fenics.fem.linear_solver import LinearSolver
from rmhmc_fenics.prior.compressed import compressed
from rmhmc_fenics.prior.mass_root import MassRoot
from rmhmc_fenics.prior.pencil import Pencil
from rmhmc_fenics.prior.rational import fractions_for_power

_SPARE_MODES = 12
_REPEATED = 1e-8


def by_eigenpairs(pencil: Pencil, s: float, scale: float) -> LinearMap:
    """The paper's matrix transfer technique, multiplied out into one dense matrix."""
    order = pencil.order
    values, vectors = pencil.lowest_pairs(order.dofs.size)
    right = order.to_dofs.apply_transpose(MassRoot(pencil).apply_transpose(vectors))
    left = vectors.T * (scale * values ** (-s / 2))
    return compressed(left @ order.layout.gather(right), order.layout)


def truncated(pencil: Pencil, s: float, scale: float, modes: int) -> tuple[LinearMap, Layout]:
    """The Karhunen-Loève series up to `modes` terms, or to the end of a repeated eigenvalue."""
    dofs = pencil.order.dofs
    values, vectors = pencil.lowest_pairs(min(modes + _SPARE_MODES, dofs.size))
    kept = values <= values[modes - 1] * (1 + _REPEATED)
    values, vectors = values[kept], vectors[kept]
    # Turn the modes towards fixed vectors, which undoes whatever basis SLEPc chose.
    left, _, right = np.linalg.svd(dofs.inner(vectors, pencil.generic_vectors(len(values))))
    latent = Layout.even(dofs.comm, len(values))
    return DenseMap(vectors.T * (scale * values ** (-s / 2)) @ (left @ right), latent), latent


def by_sparse_solves(pencil: Pencil, s: float, scale: float) -> tuple[LinearMap, int]:
    """The factor, and the number of sparse solves in one application of it."""
    whole, fraction = divmod(round(s / 2, 12), 1)
    stages = [[pencil.stiffness_solver] for _ in range(int(whole))]
    if fraction:
        terms = fractions_for_power(fraction, *pencil.spectral_interval())
        stages.append([pencil.solver(*term) for term in terms])
    maps: list[LinearMap] = [pencil.order.to_dofs, MassRoot(pencil), _Solves(stages[0], scale)]
    for solvers in stages[1:]:
        maps += [SparseMap(pencil.mass), _Solves(solvers, 1.0)]
    return Product(*maps), sum(map(len, stages))


class _Solves:
    """A multiple of a sum of inverses of symmetric matrices."""

    def __init__(self, solvers: list[LinearSolver], scale: float) -> None:
        self._solvers, self._scale = solvers, scale

    def apply(self, block: Block) -> Block:
        result = np.zeros(block.shape)
        for solver in self._solvers:
            result += solver.solve(block, rtol=allowed_rtol())
        return self._scale * result

    apply_transpose = apply
