"""Whether a finer model would give another posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.fem.spaces import owned, to_function
from rmhmc_fenics.fem.transfer import Interpolation
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.pde import AnyPDE
from rmhmc_fenics.model.transient.pde import TransientPDE
from rmhmc_fenics.posterior.map_point import Fit, point_of
from rmhmc_fenics.posterior.posterior import Posterior, require_posterior

_HARMLESS = 0.5  # deviations of shift, at which a 95% interval still holds 92%


@dataclass(frozen=True, repr=False)
class DiscretisationCheck:
    """The comparison with a finer model. Print it. It is true if the finer model changes little.

    Attributes:
        changes: Of each prediction, in deviations of its noise.
        shift: The most that this moves any quantity's posterior, in that one's deviations.
    """

    changes: np.ndarray
    shift: float

    @property
    def passed(self) -> bool:
        """Whether the shift is under half a deviation, and no prediction changes by the noise."""
        return bool(self.shift < _HARMLESS and np.abs(self.changes).max() < 1)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        row = int(np.abs(self.changes).argmax())
        return (
            f"The finer model changes the predictions by up to {abs(self.changes[row]):.2g} times "
            f"the noise (reading {row}), and would move the posterior by {self.shift:.2g} "
            f"deviations: {'ok' if self else 'TOO COARSE, so refine it'}."
        )


def check_discretisation(
    posterior: Posterior,
    fit: Fit | None = None,
    *,
    finer: AnyPDE | Sequence[AnyPDE] | Posterior | None = None,
) -> DiscretisationCheck:
    """Solve again at the MAP point with a finer model, and compare with the noise. Collective.

    Args:
        posterior: The problem.
        fit: From `find_map`, which is called if it is left out.
        finer: The same PDE, or PDEs, on a finer mesh; or a posterior there, if the readings are
            functionals. By default the same with halved time steps.
    """
    require_posterior(posterior)
    if not isinstance(finer, Posterior | AnyPDE | list | tuple | None):
        raise TypeError(f"finer must be the same PDE on a finer mesh, got {finer!r}")
    if isinstance(finer, Posterior):
        model = ForwardMap(finer.pde, finer.observations)
    else:
        model = ForwardMap(finer or _with_halved_steps(posterior.pde), posterior.observations)
    fit, point = point_of(posterior, fit)
    if len(model.data.values) != len(point.prediction):
        raise ValueError("finer must have the same readings as the posterior")
    values, inferred = dict(fit.parameters), point.target.hyperparameters
    for name, space in model.unknowns.fields.items():
        values |= {name: _interpolated(values[name], space)} if name in values else {}
    prediction = model.at(model.unknowns.vector("finer", inferred.removed_from(values))).value
    data, metric = point.target.data, MetricRecipe().build(point)
    along = metric.readings @ (data.residual_maps(prediction)[-1].value - point.residual)
    shift = np.sqrt(np.sum(along**2 * metric.values / (1 + metric.values)))
    change = data.linked_values(prediction) - data.linked_values(point.prediction)
    return DiscretisationCheck(change / data.noise_std(point.prediction), float(shift))


def with_midpoints(times: np.ndarray) -> np.ndarray:
    """Return the grid with each step halved."""
    return np.interp(np.arange(2 * len(times) - 1) / 2, range(len(times)), times)


def _with_halved_steps(given: AnyPDE | Sequence[AnyPDE]) -> AnyPDE | list[AnyPDE]:
    pdes = [given] if isinstance(given, AnyPDE) else given
    halved: dict[AnyPDE, AnyPDE] = {
        one: one.with_times(with_midpoints(one.times))
        for one in pdes
        if isinstance(one, TransientPDE)
    }
    if not halved:
        raise ValueError(
            "A stationary PDE has no steps to halve: pass it on a finer mesh, as `finer`"
        )
    return halved[given] if isinstance(given, AnyPDE) else [halved.get(one, one) for one in pdes]


def _interpolated(field: fem.Function, space: fem.FunctionSpace) -> fem.Function:
    if field.function_space == space:
        return field
    (values,) = Interpolation(field.function_space, space).apply(owned(field)[None])
    return to_function(space, values, field.name)
