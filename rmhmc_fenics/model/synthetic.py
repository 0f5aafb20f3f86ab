"""Readings made from a known field."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.fem.spaces import parameter_values
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.misfit import Misfit
from rmhmc_fenics.model.observations import Observations, PointObservations
from rmhmc_fenics.model.pde import PDE


def synthetic_observations(
    pde: PDE,
    truth: fem.Function,
    sensors: Observations | ArrayLike,
    noise_std: ArrayLike | None = None,
    *,
    seed: int | None,
    component: ArrayLike | None = None,
) -> Observations:
    """Solve the PDE at a true field, read the state, and add noise. Collective.

    Use a finer mesh than the inversion's, or the data will fit the model better than real ones do.

    Args:
        pde, truth: What to solve.
        sensors: Points, with `noise_std`. Or observations of any kind, whose values are replaced.
        noise_std: One number, or one per point.
        seed: Of the noise: give each experiment its own. With None, no noise is added.
        component: With points, as for `PointObservations`.
    """
    if isinstance(sensors, Observations):
        if noise_std is not None or component is not None:
            raise ValueError("These observations have their own: leave out noise_std and component")
        template = sensors
    else:
        points = as_points(sensors)
        template = PointObservations(points, np.zeros(len(points)), noise_std, component=component)
    model = ForwardMap(pde, template)
    exact = Misfit(model, parameter_values("truth", truth, model.space)).prediction
    if seed is None:
        return template.with_values(exact)
    noise = model.data.colour(RandomStream(seed, Purpose.READINGS).normal(len(exact)))
    return template.with_values(exact + noise)
