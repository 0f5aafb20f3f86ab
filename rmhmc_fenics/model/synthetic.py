"""Readings made from known values of the unknowns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.model.data import Residual
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.noise import NOISE_STD
from rmhmc_fenics.model.observations import Observations, PointObservations
from rmhmc_fenics.model.pde import PDE
from rmhmc_fenics.model.unknowns import Values


def synthetic_observations(
    pde: PDE,
    truth: Values,
    sensors: Observations | ArrayLike,
    noise_std: Any = None,
    *,
    seed: int | None,
    component: ArrayLike | None = None,
) -> Observations:
    """Solve the PDE at the true unknowns, read the state, and add noise. Collective.

    Use a finer mesh than the inversion's, or the data will fit the model better than real ones do.

    Args:
        pde: What to solve.
        truth: As for `PDE.solve`. If the noise level is inferred, the dict's "noise_std" is the
            true one.
        sensors: Points, with `noise_std`. Or observations of any kind, whose values are replaced.
        noise_std: As for `PointObservations`. With observations whose level is inferred, it is
            another way to give the true one.
        seed: Of the noise: give each experiment its own. With None, no noise is added.
        component: With points, as for `PointObservations`.
    """
    level = truth.get(NOISE_STD) if isinstance(truth, Mapping) else None
    if isinstance(sensors, Observations):
        if component is not None or (noise_std is not None and not sensors.noise.prior):
            raise ValueError("These observations have their own: leave out noise_std and component")
        template, level = sensors, level if noise_std is None else noise_std
    else:
        points = as_points(sensors)
        template = PointObservations(points, np.zeros(len(points)), noise_std, component=component)
    model = ForwardMap(pde, template)
    (solution,) = model.solve(model.unknowns.vector("truth", truth))
    (exact,) = model.read([solution.w[None]])
    Residual(model.data, exact, model.data.median.values)  # refuses what the noise cannot act on
    if seed is None:
        return template.with_values(exact)
    if template.noise.prior and level is None:
        raise ValueError(
            "The level of this noise is inferred, so give its true value as truth['noise_std']"
        )
    level = checks.positive("The true noise_std", level) if template.noise.prior else 1.0
    normals = RandomStream(seed, Purpose.READINGS).normal(len(exact))
    return template.with_values(template.noise.simulate(exact, level, normals))
