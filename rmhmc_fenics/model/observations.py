"""What was measured, where, and how well."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse
from ufl.algorithms import expand_derivatives

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import anywhere, same_everywhere
from rmhmc_fenics.fem.evaluation import evaluation_matrix
from rmhmc_fenics.fem.jit import compile_form
from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.fem.spaces import global_dofs, layout_of
from rmhmc_fenics.fem.vector_form import VectorForm
from rmhmc_fenics.model.residual import is_affine, with_fixed_quadrature


class Observations(ABC):
    """K linear readings of the state with Gaussian noise, the same on every rank."""

    def __init__(
        self,
        sources: tuple[str, int],
        values: ArrayLike,
        noise_std: ArrayLike | None,
        noise_covariance: ArrayLike | None,
    ) -> None:
        name, count = sources
        self.values = checks.finite_array("values", values)
        if self.values.ndim != 1:
            raise ValueError(f"values must have shape (K,), got {self.values.shape}")
        if len(self.values) != count:
            raise ValueError(
                f"{name} and values have different lengths: {count} and {len(self.values)}"
            )
        if not count:
            raise ValueError(f"{name} is empty: at least one reading is needed")
        if (noise_std is None) == (noise_covariance is None):
            raise ValueError("Give the noise as one of noise_std and noise_covariance")
        self._noise_root = None
        if noise_covariance is not None:
            self._noise_root = checks.covariance_root("noise_covariance", noise_covariance, count)
            noise_std = np.linalg.norm(self._noise_root, axis=1)
        assert noise_std is not None
        self.noise_std = checks.one_or_each("noise_std", noise_std, count, above_zero=True)

    def with_values(self, values: ArrayLike) -> Self:
        """The same sensors and noise with other readings."""
        other = copy.copy(self)
        other.values = checks.finite_array("values", values)
        if other.values.shape != self.values.shape:
            raise ValueError(
                f"values must have shape {self.values.shape}, got {other.values.shape}"
            )
        return other

    @abstractmethod
    def _matrix(self, space: fem.FunctionSpace) -> sparse.csr_array:
        """This rank's columns of the matrix that takes a state to its readings. Collective."""


class PointObservations(Observations):
    """Readings of the state at points anywhere in the mesh.

    Args:
        points: Shape (K, gdim); in 1D also (K,).
        values: The K readings.
        noise_std: The noise's standard deviation: one number, or one per reading.
        noise_covariance: A K×K matrix, in place of `noise_std`.
        component: For a vector-valued or mixed state, the index i of the w[i] that is read: one
            number, or one per reading.
        tolerance: A point at most this far outside the mesh is moved onto it. By default 5% of
            the nearest cell's diameter, at most 1% of the mesh's, and nothing in 1D.
    """

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise_std: ArrayLike | None = None,
        *,
        noise_covariance: ArrayLike | None = None,
        component: ArrayLike | None = None,
        tolerance: float | None = None,
    ) -> None:
        self.points = as_points(points)
        super().__init__(("points", len(self.points)), values, noise_std, noise_covariance)
        if tolerance is not None:
            checks.positive("tolerance", tolerance, or_zero=True)
        self._tolerance = tolerance
        self._components = None
        if component is not None:
            self._components = checks.one_or_each("component", component, len(self.points))

    def _matrix(self, space: fem.FunctionSpace) -> sparse.csr_array:
        layout = layout_of(space)
        same_everywhere(layout.comm, "points", self.points.tobytes())
        size = int(np.prod(space.value_shape))
        if self._components is None and size > 1:
            raise ValueError(f"The state has {size} components: say which is read, by `component`")
        components = np.zeros(1) if self._components is None else self._components
        if not np.isin(components, range(size)).all():
            raise ValueError(f"component must be a whole number from 0 to {size - 1}")
        return evaluation_matrix(
            space, self.points, global_dofs(space), layout, components.astype(int), self._tolerance
        )


class FunctionalObservations(Observations):
    """Readings that are linear functionals of the state, such as a mean over a surface.

    Args:
        functionals: K functions that each take the state and return a UFL form, such as
            `lambda w: w / area * ds(3)`.
        values, noise_std, noise_covariance: As for `PointObservations`.
    """

    def __init__(
        self,
        functionals: Sequence[Callable[[fem.Function], ufl.Form]],
        values: ArrayLike,
        noise_std: ArrayLike | None = None,
        *,
        noise_covariance: ArrayLike | None = None,
    ) -> None:
        if not isinstance(functionals, Sequence) or not all(map(callable, functionals)):
            raise TypeError("functionals must be a list of functions that take the state w")
        self._functionals = list(functionals)
        super().__init__(("functionals", len(functionals)), values, noise_std, noise_covariance)

    def _matrix(self, space: fem.FunctionSpace) -> sparse.csr_array:
        comm, w = space.mesh.comm, fem.Function(space)
        rows = []
        for index, functional in enumerate(self._functionals):
            form = functional(w)
            if not isinstance(form, ufl.Form) or form.arguments():
                raise TypeError(f"Functional {index} must return a UFL form with no test function")
            form = with_fixed_quadrature(expand_derivatives(form), None)
            if not is_affine(form, w) or comm.allreduce(fem.assemble_scalar(compile_form(form))):
                raise ValueError(f"Functional {index} is not linear in the state")
            row = VectorForm(ufl.derivative(form, w), space).assemble()
            if not anywhere(comm, row.any()):
                raise ValueError(f"Functional {index} is zero for every state: is its tag right?")
            rows.append(sparse.csr_array(row[None]))
        return sparse.vstack(rows, format="csr")
