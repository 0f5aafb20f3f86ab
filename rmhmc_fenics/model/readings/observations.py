"""What was measured, where, and how well."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse
from ufl.algorithms import expand_derivatives

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import anywhere, same_everywhere
from rmhmc_fenics.fem.assembly import VectorForm
from rmhmc_fenics.fem.evaluation import evaluation_matrix
from rmhmc_fenics.fem.jit import compile_form
from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.fem.quadrature import with_fixed_quadrature
from rmhmc_fenics.fem.spaces import global_dofs, layout_of
from rmhmc_fenics.model.readings.covariance import Grouping
from rmhmc_fenics.model.readings.error_law import ErrorLaw
from rmhmc_fenics.model.readings.noise import Noise
from rmhmc_fenics.model.readings.table import Table, warn_of_marks
from rmhmc_fenics.model.weak_form.residual import check_regions, is_affine
from rmhmc_fenics.model.weak_form.symbols import SymbolicFunction, givens_of, traced


class Observations(ABC):
    """K linear readings of the state with their noise, the same on every rank.

    Args:
        argument: The name by which messages refer to the subclass's list of sensors.
        sensors: An integer for each column of `values`. Equal ones must read the same thing.

    Attributes:
        table: How the values were laid out. `values` has those that are present, row after row.
        sensor_numbers: Readings of the same thing at different times or loads share one.
        sensor_names: For each reading the name of its sensor, if they were read from a table.
        about_times: What a user must be told before `times` are used, or why there are none.
    """

    _by_reading: tuple[str, ...]
    """Required: the subclass's attributes that have a row for each reading that is present."""

    sensor_names: np.ndarray | None = None

    def __init__(
        self,
        argument: str,
        sensors: np.ndarray,
        values: ArrayLike,
        noise_std: Any,
        noise_covariance: ArrayLike | None,
        times: ArrayLike | None = None,
        correlation_time: Any = None,
        **options: Any,
    ) -> None:
        self.table = table = Table("values", values)
        table.require_sensors(argument, len(sensors))
        self.about_times, self._options = "", options
        noise = _by_reading(Noise.spelled(noise_std, correlation_time), table.picked)
        given = noise, table.picked_pairs(noise_covariance), table.picked(times)
        self._take(sensors[table.columns], *given)
        if correlation_time is not None and not len(self.noise.sensors.gaps):
            raise ValueError(
                "correlation_time needs a sensor that is read more than once. Its readings must "
                "have the very same point, or the same function: [f] * n, not a new lambda each."
            )

    def _take(self, sensors: np.ndarray, noise: Noise, covariance: Any, times: Any) -> None:
        self.values, count = self.table.values, len(sensors)
        self.sensor_numbers = np.unique(sensors, return_inverse=True)[1]
        self.times = None if times is None else checks.one_or_each("times", times, count)
        grouping = Grouping(self.sensor_numbers, self.times)
        self.repeats_a_sensor = bool((grouping.gaps > 0).any())
        self.noise = law = ErrorLaw(grouping, noise, covariance, **self._options)
        leading = "std" if noise.has("std") else "drift"
        is_inferred = leading in noise.priors
        self.noise_std = getattr(noise, leading) if is_inferred else law.terms.get(leading)
        self.noise_std = law.std() if self.noise_std is None else self.noise_std
        is_all_drift = "drift" in law.terms and not np.all(law.terms.get("std", 0.0))
        for row in grouping.later[grouping.gaps == 0] if is_all_drift else ():
            raise ValueError(
                f"Another has the sensor and the time of {self.label(row)}, so their correlated "
                "errors would be the same. Average them."
            )
        self._require_positive(self.values)
        warn_of_marks(self.values, self.label)

    def label(self, row: int) -> str:
        """Return the words by which a message refers to one reading."""
        return f"reading {row} (counting from 0)"

    def without(self, missing: np.ndarray) -> Self:
        """Return these readings, less those that are true in an array of the table's shape."""
        other, kept = copy.copy(self), ~missing[self.table.is_present]
        other.table = Table("values", np.ma.masked_where(missing, self.table.laid_out(self.values)))
        other.table.require_sensors("sensors", missing.shape[-1])
        for name in ("times", *self._by_reading):
            if (rows := getattr(self, name)) is not None:
                setattr(other, name, rows[kept])
        noise = _by_reading(self.noise.stated, lambda level: np.asarray(level)[kept])
        if (covariance := self.noise.covariance()) is not None:
            covariance = covariance[np.ix_(kept, kept)]
        Observations._take(other, self.sensor_numbers[kept], noise, covariance, other.times)
        return other

    def with_values(self, values: ArrayLike) -> Self:
        """Return the same sensors and noise with other readings."""
        other = copy.copy(self)
        is_laid_out = np.shape(values) == self.table.shape
        other.values = checks.finite_array(
            "values", self.table.picked(values) if is_laid_out else values
        )
        if other.values.shape != self.values.shape:
            raise ValueError(
                f"values must have shape {self.values.shape}, got {other.values.shape}"
            )
        self._require_positive(other.values)
        warn_of_marks(other.values, self.label)
        return other

    def _require_positive(self, values: np.ndarray) -> None:
        for row in np.flatnonzero(values <= 0).tolist() if self.noise.relative else ():
            raise ValueError(
                f"With relative noise all values must be positive, but {self.label(row)} is "
                f"{values[row]:g}"
            )

    def givens(self, space: fem.FunctionSpace) -> list[Any]:
        """Return the Constants and Functions on which `matrix` depends."""
        return []

    @abstractmethod
    def matrix(self, space: fem.FunctionSpace) -> sparse.csr_array:
        """Return this rank's columns of the matrix from a state to `values`. Collective."""


def _by_reading(noise: Noise, pick: Callable[[Any], Any]) -> Noise:
    """Return the noise with some entries picked from each level that is a list or a table."""
    levels = {term: getattr(noise, term) for term in ("std", "drift") if term not in noise.priors}
    return noise.with_levels(
        **{term: pick(level) for term, level in levels.items() if np.ndim(np.array(level, object))}
    )


class PointObservations(Observations):
    """Readings of the state at points anywhere in the mesh.

    Args:
        points: Shape (K, gdim); in 1D also (K,).
        values: The K readings, of which masked ones are left out. For a PDE with `loads`, a table
            with such a row for each load, in which NaN is left out too.
        noise_std: The noise's standard deviation: one number, or an array that broadcasts against
            the values. Given a SciPy distribution, one level for all these readings is inferred,
            with that as its prior. A `Noise` adds each sensor's offset, gain and drift.
        times: For a `TransientPDE`: one for each reading, on its grid or not.
        correlation_time: The errors of one sensor have the correlation `exp(-|Δt|/this)`. Given a
            SciPy distribution, it is inferred. This is a `Noise` that has a drift alone.
        noise_covariance: A K×K matrix, in place of `noise_std`.
        degrees_of_freedom: Of Student's t, whose scale `noise_std` then is. None is Gaussian.
        relative: Whether the noise is that of the readings' logarithms, so that 0.05 means 5%.
        weight: What a reading counts for, up to 1: the likelihood is raised to this power. Lower
            it if the residuals are mostly the model's own error, which many readings share.
        component: For a vector-valued or mixed state, the index i of the w[i] that is read: one
            number, or one per reading.
        tolerance: A point at most this far outside the mesh is moved onto it. By default 5% of
            the nearest cell's diameter, at most 1% of the mesh's, and nothing in 1D.
    """

    _by_reading: tuple[str, ...] = "points", "_components"

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise_std: Any = None,
        *,
        times: ArrayLike | None = None,
        correlation_time: Any = None,
        noise_covariance: ArrayLike | None = None,
        degrees_of_freedom: float | None = None,
        relative: bool = False,
        weight: float = 1.0,
        component: ArrayLike | None = None,
        tolerance: float | None = None,
    ) -> None:
        places = points = as_points(points)
        if tolerance is not None:
            checks.positive("tolerance", tolerance, or_zero=True)
        if component is not None:
            component = checks.one_or_each("component", component, len(points))
            places = np.column_stack([points, component])
        sensors = places
        # A `correlation_time` has always tied all readings at one point, whatever their names.
        if self.sensor_names is not None and correlation_time is None:
            names = np.unique(self.sensor_names.astype(str), return_inverse=True)[1]
            sensors = np.column_stack([places, names])
        super().__init__(
            "points",
            np.unique(sensors, axis=0, return_inverse=True)[1].ravel(),
            values,
            noise_std,
            noise_covariance,
            times,
            correlation_time=correlation_time,
            degrees_of_freedom=degrees_of_freedom,
            relative=relative,
            weight=weight,
        )
        self.points, self._tolerance = points[self.table.columns], tolerance
        self._components = None if component is None else places[self.table.columns, -1]

    def matrix(self, space: fem.FunctionSpace) -> sparse.csr_array:
        layout = layout_of(space)
        same_everywhere(layout.comm, "points", self.points.tobytes())
        size = int(np.prod(space.value_shape))
        if self._components is None and size > 1:
            raise ValueError(f"The state has {size} components: say which is read, by `component`")
        components = np.zeros(1) if self._components is None else self._components
        if not np.isin(components, range(size)).all():
            raise ValueError(f"component must be a whole number from 0 to {size - 1}")
        label = None if self.sensor_names is None else self.label
        dofs, wanted = global_dofs(space), components.astype(int)
        return evaluation_matrix(space, self.points, dofs, layout, wanted, self._tolerance, label)


class FunctionalObservations(Observations):
    """Readings that are linear functionals of the state, such as a mean over a surface.

    Args:
        functionals: K functions that each take the state and return a UFL form, such as
            `lambda w: w / area * ds(3)`.
        values: The K readings. Their times and noise are described as for `PointObservations`.
    """

    _by_reading = ("_rows",)

    def __init__(
        self,
        functionals: Sequence[Callable[[fem.Function], ufl.Form]],
        values: ArrayLike,
        noise_std: Any = None,
        *,
        times: ArrayLike | None = None,
        correlation_time: Any = None,
        noise_covariance: ArrayLike | None = None,
        degrees_of_freedom: float | None = None,
        relative: bool = False,
        weight: float = 1.0,
    ) -> None:
        if not isinstance(functionals, Sequence) or not all(map(callable, functionals)):
            raise TypeError("functionals must be a list of functions that take the state w")
        numbers: dict[int, int] = {}
        sensors = np.array([numbers.setdefault(id(one), len(numbers)) for one in functionals], int)
        self._functionals = list({id(one): one for one in functionals}.values())
        super().__init__(
            "functionals",
            sensors,
            values,
            noise_std,
            noise_covariance,
            times,
            correlation_time=correlation_time,
            degrees_of_freedom=degrees_of_freedom,
            relative=relative,
            weight=weight,
        )
        self._rows = sensors[self.table.columns]

    def givens(self, space: fem.FunctionSpace) -> list[Any]:
        w = SymbolicFunction(space)
        return [one for form in self._forms(w) for one in givens_of(form, [w])]

    def _forms(self, w: fem.Function) -> Iterator[ufl.Form]:
        for index, functional in enumerate(self._functionals):
            wanted = (
                f"Functional {index} must take the state alone, and return a UFL form of it with "
                "no test function, as `lambda w: w * ds(3)` does"
            )
            if not checks.takes(functional, 1):
                raise TypeError(f"{wanted}. It cannot be given the unknowns.")
            try:
                form = traced(f"Functional {index}", partial(functional, w), [w])
            except (TypeError, ValueError, IndexError) as error:
                message = f"{wanted}. It cannot take values at points. Yours failed: {error}"
                raise TypeError(message) from error
            if not isinstance(form, ufl.Form) or form.arguments():
                raise TypeError(wanted)
            yield form

    def matrix(self, space: fem.FunctionSpace) -> sparse.csr_array:
        comm, w = space.mesh.comm, SymbolicFunction(space)
        rows = []
        for index, form in enumerate(self._forms(w)):
            form = with_fixed_quadrature(expand_derivatives(form), None)
            if not is_affine(form, w) or comm.allreduce(compile_form(form).local_value()):
                raise ValueError(f"Functional {index} is not linear in the state")
            row = VectorForm(ufl.derivative(form, w), space).assemble()
            if not anywhere(comm, row.any()):
                raise ValueError(f"Functional {index} is zero for every state: is its tag right?")
            check_regions(f"Functional {index}", form)
            rows.append(sparse.csr_array(row[None]))
        return sparse.vstack(rows, format="csr")[self._rows]
