"""Readings that the model helps to make: simulated ones, and changes from a known state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.pde import AnyPDE
from rmhmc_fenics.model.readings.noise import NOISE_STD
from rmhmc_fenics.model.readings.observations import Observations, PointObservations
from rmhmc_fenics.model.readings.table import Table
from rmhmc_fenics.model.unknowns import Values


def synthetic_observations(
    pde: AnyPDE,
    truth: Values,
    sensors: Observations | ArrayLike,
    noise_std: Any = None,
    *,
    seed: int | None,
    component: ArrayLike | None = None,
    times: ArrayLike | None = None,
) -> Observations:
    """Solve the PDE at the true unknowns, read the state, and add noise. Collective.

    Use a finer mesh than the inversion's, or the data will fit the model better than real ones do.

    Args:
        pde: What to solve.
        truth: As for `PDE.solve`. For what is inferred of the noise, the dict has the true value
            under the name that a run gives it, such as "noise_std".
        sensors: Points, with `noise_std`. Or observations of any kind, whose values are replaced.
        noise_std: As for `PointObservations`. With observations whose level is inferred, it is
            another way to give the true one.
        seed: Of the noise: give each experiment its own. With None, no noise is added.
        component, times: With points, as for `PointObservations`.
    """
    stated = dict(truth) if isinstance(truth, Mapping) else {}
    if isinstance(sensors, Observations):
        is_inferred = NOISE_STD in sensors.noise.hyperparameters
        if not (component is times is None and (noise_std is None or is_inferred)):
            raise ValueError("These observations have their own: leave out noise_std and component")
        template, stated = sensors, stated | ({} if noise_std is None else {NOISE_STD: noise_std})
    else:
        points = as_points(sensors)
        loads = pde.equations.load_count if isinstance(pde, AnyPDE) else None
        zeros = np.zeros((loads, len(points)) if loads else len(points))
        template = PointObservations(points, zeros, noise_std, component=component, times=times)
    model = ForwardMap(pde, template)
    data, inferred = model.data, model.data.hyperparameters
    exact = model.at(model.unknowns.vector("truth", inferred.removed_from(truth))).value
    data.residual_maps(exact)  # refuses what the noise cannot act on
    if seed is None:
        return template.with_values(exact)
    for name in set(inferred.names) - stated.keys():
        raise ValueError(
            f"This noise's {name} is inferred, so give its true value as truth[{name!r}]"
        )
    normals = RandomStream(seed, Purpose.READINGS).normal(len(exact))
    return template.with_values(
        data.given(inferred.by_owner(inferred.stated(stated))).simulate(exact, normals)
    )


def change_from_reference(
    observations: Observations, reference: ArrayLike, pde: AnyPDE, parameters: Values
) -> Observations:
    """Readings that compare the measured change with the modelled one. Collective.

    Their values are reading - reference + what the model gives for the reference. With relative
    noise the change is a ratio. The noise that `observations` state is taken as that of the change.

    Args:
        observations: The later readings.
        reference: Laid out as their values were. A reading that is missing in either is left out.
        pde: The model.
        parameters: The unknowns at the time of the reference, as for `PDE.solve`.
    """
    if not isinstance(observations, Observations):
        raise TypeError(f"observations must be such as PointObservations, got {observations!r}")
    before, shape = Table("reference", reference), observations.table.shape
    if before.shape != shape:
        raise ValueError(f"reference must have the values' shape {shape}, got {before.shape}")
    kept = observations.without(~before.is_present)
    measured = before.laid_out(before.values).data[kept.table.is_present]
    modelled = synthetic_observations(pde, parameters, kept, seed=None).values
    if kept.noise.relative and (measured <= 0).any():
        raise ValueError(f"With relative noise, reference must be positive, got {np.min(measured)}")
    later, earlier, model = map(kept.noise.linked, (kept.values, measured, modelled))
    return kept.with_values(kept.noise.unlinked(later - earlier + model))
