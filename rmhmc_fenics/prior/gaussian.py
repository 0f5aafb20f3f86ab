"""The paper's prior: a power of an elliptic operator as the covariance."""

import math
import warnings
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy.optimize import brentq

from rmhmc_fenics.core import checks, limits
from rmhmc_fenics.core.distribution import Distribution, is_distribution, positive_distribution
from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.hyperparameters import CORRELATION_LENGTH, MEAN, STD
from rmhmc_fenics.core.parallel import free_dropped, same_everywhere, together
from rmhmc_fenics.fem import internals, spaces
from rmhmc_fenics.fem.assembly import assemble_matrix
from rmhmc_fenics.fem.jit import compile_form
from rmhmc_fenics.fem.linear_map import LinearMap
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.fem.solver_choice import Options, SolverChoice
from rmhmc_fenics.prior import factors
from rmhmc_fenics.prior.base import Prior, Whitening, scattered
from rmhmc_fenics.prior.factors import interpolation_map
from rmhmc_fenics.prior.pencil import Pencil
from rmhmc_fenics.prior.stretching import Stretching

# The sizes up to which one dense product is quicker than the sparse solves.
_DENSE_UP_TO = 500
_DENSE_UP_TO_IF_FRACTIONAL = 1500  # larger, since a fractional power takes several solves
_DENSE_AT_MOST = 5000  # the matrix then takes 200 MB, and its eigenpairs minutes
_THIN = 9.0  # a reaction that shortens the correlation length three times
# By dimension, the correlation lengths between nodes at which the deviation is still about 3/4.
_WIDEST_CELL = {1: 3.0, 2: 1.5, 3: 1.0}


class GaussianPrior(Prior):
    """A Gaussian field with covariance α⁻¹ (reaction - div diffusion grad)⁻ˢ. Collective.

    On a discontinuous space the field is made with linear elements and then interpolated.

    Args:
        Q: The parameter's space.
        alpha: Divides the covariance.
        s: Any real number above half the mesh's dimension. An even one is the cheapest.
        mean: A number or a Function in Q.
        diffusion: A positive number, or a symmetric positive definite gdim×gdim matrix.
        reaction: A number, which may be zero only if `robin` is not.
        robin: The boundary condition is diffusion·∂u/∂n + robin·u = 0. Given a number for
            each axis, the coefficient is `|robin ∘ n|`.
        modes: Keep only this many terms of the Karhunen-Loève series, and any further ones with
            the same eigenvalue as the last.
        method: "eigen", "sparse" or "auto". They give the same prior and the same draws.
        petsc_options: KSP and PC options, without a prefix, for the sparse solves.

    Attributes:
        method: The method in use.
        solves_per_gradient: The sparse solves that the prior adds to each gradient.
    """

    def __init__(
        self,
        Q: fem.FunctionSpace,
        alpha: float,
        s: float,
        mean: float | fem.Function = 0.0,
        diffusion: ArrayLike = 1.0,
        reaction: float = 1.0,
        robin: ArrayLike = 0.0,
        *,
        modes: int | None = None,
        method: str = "auto",
        petsc_options: Options | None = None,
    ) -> None:
        spaces.require_nodal("Q", Q)
        dim = Q.mesh.topology.dim
        scale = checks.positive("alpha", alpha) ** -0.5
        if checks.one_or_each("s", s, 1)[0] <= dim / 2:
            raise ValueError(
                f"s must be above dim/2 = {dim / 2:g} on this {dim}D mesh, got s = {s}: "
                "otherwise the variance grows without bound as the mesh is refined"
            )
        _require_moderate("s", s)
        centre = _mean_values(mean, Q)
        order = NaturalOrder(Q)
        free_dropped(order.dofs.comm)
        smooth = order
        if Q.ufl_element().discontinuous:
            smooth = NaturalOrder(fem.functionspace(Q.mesh, ("Lagrange", 1)))
        self.method = _chosen_method(method, smooth.dofs.size, s, modes)
        choice = SolverChoice(
            smooth.space, "rmhmc_prior_", dict(petsc_options or {}), repeatable=True
        )
        pencil = Pencil(*_matrices(smooth.space, diffusion, reaction, robin), smooth, choice)

        latent, solves, stages = smooth.layout, 0, list[LinearMap]()
        if modes is not None:
            stage, latent = factors.truncated(pencil, s, scale, modes)
            stages = [stage]
        elif self.method == "eigen":
            stages = [factors.by_eigenpairs(pencil, s, scale)]
        else:
            stages, solves = factors.by_sparse_solves(pencil, s, scale)
        self.solves_per_gradient = 2 * solves
        last: list[LinearMap] = [] if smooth is order else [interpolation_map(smooth, order)]
        factor_to, watched = factors.product_to([*stages, *last]), scattered(order.layout.size)
        super().__init__(Whitening(order, centre, factor_to, latent, watched))
        if isinstance(self, _Stretchable):
            trial, test = ufl.TrialFunction(smooth.space), ufl.TestFunction(smooth.space)
            boundary = _robin_coefficient(Q.mesh, np.asarray(robin)) * trial * test * ufl.ds
            self.stretching = Stretching(pencil, assemble_matrix(boundary), s, scale, last)

    @classmethod
    def matern(
        cls,
        Q: fem.FunctionSpace,
        std: Any,
        correlation_length: Any,
        smoothness: float | None = None,
        mean: Any = 0.0,
        *,
        boundary: str = "robin",
        modes: int | None = None,
        petsc_options: Options | None = None,
    ) -> "GaussianPrior":
        """Return the Matérn field with these properties, which hold away from the boundary.

        Each of `std`, `correlation_length` and `mean` may be a SciPy distribution, such as `pc_std`
        and `pc_length` return. It is then inferred, and reported after the field's name, as in
        "u_std". The methods `mean`, `std` and `draw` describe the field at those priors' medians.

        Args:
            Q, mean, modes, petsc_options: As for the constructor.
            std: The standard deviation at a point.
            correlation_length: The distance at which the correlation has fallen to about 0.14:
                one number, or one for each axis.
            smoothness: Matérn's ν, which is s - dim/2. By default the one that makes s = 2.
            boundary: With "robin" the deviation is `std` on a flat face too, and with "neumann"
                √2 times that. In a part that is much thinner than the length, the first shortens
                the length along the part, and the second raises the deviation.
        """
        spaces.require_space("Q", Q)
        stated = {STD: std, CORRELATION_LENGTH: correlation_length, MEAN: mean}
        with together(Q.mesh.comm):
            inferred = _hyperparameters(stated, modes)
        ranges = {key: one.quantiles([-1, 0, 1]).tolist() for key, one in inferred.items()}
        same_everywhere(Q.mesh.comm, "The priors of std, correlation_length and mean", ranges)
        medians = {key: one.at(0.0)[0] for key, one in inferred.items()}
        std, correlation_length, mean = (stated | medians).values()
        half = Q.mesh.topology.dim / 2
        nu = 2 - half if smoothness is None else checks.positive("smoothness", smoothness)
        _require_moderate("smoothness", nu + half)
        if np.ndim(correlation_length) == 0:
            checks.positive("correlation_length", correlation_length)
        gdim = Q.mesh.geometry.dim
        lengths = checks.one_or_each(
            "correlation_length", correlation_length, gdim, above_zero=True
        )
        _warn_if_coarse(Q, lengths)
        lengths = lengths / math.sqrt(8 * nu)
        length = lengths[0] if (lengths == lengths[0]).all() else lengths.prod() ** (1 / gdim)
        variance = math.gamma(nu) / math.gamma(nu + half) / (4 * math.pi * length**2) ** half
        absorbs = checks.one_of("boundary", boundary, ("robin", "neumann")) == "robin"
        robin = lengths * _neutral_robin(nu)
        _warn_if_thin(Q.mesh, robin, absorbs)
        prior = (_Stretchable if inferred.keys() - {STD} else cls)(
            Q,
            alpha=variance / checks.positive("std", std) ** 2,
            s=nu + half,
            mean=mean,
            diffusion=np.diag(lengths**2),
            robin=robin * absorbs,
            modes=modes,
            petsc_options=petsc_options,
        )
        prior.hyperparameters, prior.medians = inferred, medians
        return prior


class _Stretchable(GaussianPrior):
    """A Matérn field that keeps its matrices, since its length or its mean is inferred."""


def _hyperparameters(stated: dict[str, Any], modes: int | None) -> dict[str, Distribution]:
    lengths = stated[CORRELATION_LENGTH]
    if isinstance(lengths, list | tuple) and any(map(is_distribution, lengths)):
        raise ValueError("An inferred correlation_length is one distribution, for all axes alike")
    for key in (CORRELATION_LENGTH, MEAN) if modes is not None else ():
        if is_distribution(stated[key]):
            raise ValueError(f"With `modes` only std can be inferred: give a number as the {key}")
    return {
        key: (Distribution if key == MEAN else positive_distribution)(key, one)
        for key, one in stated.items()
        if is_distribution(one)
    }


def _require_moderate(name: str, s: float) -> None:
    if s > limits.SMOOTHNESS:
        raise ValueError(f"{name} makes s = {s:g}, which is over the limit of {limits.SMOOTHNESS}")


def usual_spacing(space: fem.FunctionSpace) -> float:
    """Return the geometric mean over the cells of the distance between nodes. Collective.

    A graded mesh has most of its cells where the readings are, and those weigh most.
    """
    _, spacings = _cell_sizes(space, np.ones(space.mesh.geometry.dim))
    logs, count = space.mesh.comm.allreduce(np.array([np.log(spacings).sum(), len(spacings)]))
    return math.exp(logs / count)


def _cell_sizes(space: fem.FunctionSpace, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's width, and its distance between nodes, in these lengths along the axes."""
    domain, element = space.mesh, space.ufl_element()
    nodes = internals.cell_nodes(domain)[: spaces.owned_cells(space)]
    axes = zip(domain.geometry.x.T, lengths, strict=False)
    widths = np.max([np.ptp(x[nodes], axis=1) / length for x, length in axes], axis=0)
    return widths, widths / (1 if element.discontinuous else element.embedded_superdegree)


def _warn_if_coarse(space: fem.FunctionSpace, lengths: np.ndarray) -> None:
    """Warn of wide cells, since a node stands for a mean, which varies less than the field."""
    domain, (widths, spacings) = space.mesh, _cell_sizes(space, lengths)
    count = domain.comm.allreduce(int(np.sum(spacings > _WIDEST_CELL[domain.topology.dim])))
    if count:
        widest = max(domain.comm.allgather(widths.max(initial=0.0)))
        warnings.warn(
            f"{count:,} cell(s) are up to {widest:.3g} times as wide as the prior's "
            "correlation_length. The field's deviation there is below `std`, in the posterior too, "
            "and not because the data say so. Refine the mesh, or do not read the deviation there.",
            SamplingWarning,
            stacklevel=3,
        )


def _warn_if_thin(domain: Any, robin: np.ndarray, absorbs: bool) -> None:
    """Across a thin part the field is constant, and the Robin term acts as a reaction."""
    forms = _robin_coefficient(domain, robin) * ufl.ds, fem.Constant(domain, 1.0) * ufl.dx
    surface, volume = (domain.comm.allreduce(compile_form(form).local_value()) for form in forms)
    if (reaction := 1 + surface / volume) > _THIN:
        effect = "its deviation is far larger than `std`"
        if absorbs:
            effect = f"along it, the correlation length is up to {reaction**0.5:.0f} times shorter"
        warnings.warn(
            f"The part is much thinner than the prior's correlation_length, so {effect}. Give a "
            "length for each axis, with one near the thickness across the part.",
            SamplingWarning,
            stacklevel=3,
        )


def _robin_coefficient(domain: Any, robin: np.ndarray) -> Any:
    if (robin == robin[0]).all():
        return fem.Constant(domain, robin[0])
    scaled = ufl.elem_mult(fem.Constant(domain, robin.copy()), ufl.FacetNormal(domain))
    return ufl.sqrt(ufl.dot(scaled, scaled))


def _neutral_robin(nu: float) -> float:
    """The coefficient, for I - Δ, at which a half-space has its inner variance on the boundary.

    Across the boundary the field's spectrum is (1 + k²)^-(ν + ½), and a mode's square on the
    boundary is 2k²/(k² + β²) times its mean.
    """
    k = np.geomspace(1e-8, 1e8, 2000)
    weights = k * (1 + k**2) ** -(nu + 0.5)
    return brentq(lambda beta: weights @ ((k**2 - beta**2) / (k**2 + beta**2)), 1e-6, 1e6)


def _mean_values(mean: float | fem.Function, space: fem.FunctionSpace) -> np.ndarray:
    if isinstance(mean, fem.Function):
        return spaces.parameter_values("mean", mean, space)
    if callable(mean):
        raise TypeError("mean must be a number or a Function: interpolate yours into Q first")
    return np.full(spaces.owned_size(space), checks.one_or_each("mean", mean, 1)[0])


def _chosen_method(method: str, size: int, s: float, modes: int | None) -> str:
    checks.one_of("method", method, ("auto", "eigen", "sparse"))
    if modes is not None:
        if checks.count("modes", modes) > size:
            raise ValueError(f"modes is {modes}, but the prior has only {size}")
        if method == "sparse":
            raise ValueError("modes needs eigenpairs, so method cannot be 'sparse'")
        return "eigen"
    if method == "eigen" and size > _DENSE_AT_MOST:
        raise ValueError(f"method='eigen' is dense: {size} parameters are over {_DENSE_AT_MOST}")
    if method != "auto":
        return method
    return "eigen" if size <= (_DENSE_UP_TO_IF_FRACTIONAL if s % 2 else _DENSE_UP_TO) else "sparse"


def _matrices(
    space: fem.FunctionSpace, diffusion: ArrayLike, reaction: float, robin: ArrayLike
) -> tuple[PETSc.Mat, PETSc.Mat]:
    mesh, gdim = space.mesh, space.mesh.geometry.dim
    tensor = checks.finite_array("diffusion", diffusion)
    if tensor.ndim == 0:
        tensor = checks.positive("diffusion", float(tensor)) * np.eye(gdim)
    checks.covariance_root("diffusion", tensor, gdim)
    reaction = checks.positive("reaction", reaction, or_zero=True)
    robin = checks.one_or_each("robin", robin, gdim)
    checks.positive("robin", robin.min(), or_zero=True)
    if not (reaction or robin.any()):
        raise ValueError("reaction and robin cannot both be zero: the operator would be singular")
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness = (
        ufl.inner(fem.Constant(mesh, tensor.copy()) * ufl.grad(u), ufl.grad(v)) * ufl.dx
        + fem.Constant(mesh, reaction) * u * v * ufl.dx
        + _robin_coefficient(mesh, robin) * u * v * ufl.ds
    )
    return assemble_matrix(stiffness), assemble_matrix(u * v * ufl.dx)
