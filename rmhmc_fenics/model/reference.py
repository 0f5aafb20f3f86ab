"""Readings as a change from those of a known state, in which most of a model's error cancels."""

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.model.pde import AnyPDE
from rmhmc_fenics.model.readings.observations import Observations
from rmhmc_fenics.model.readings.table import Table
from rmhmc_fenics.model.synthetic import synthetic_observations
from rmhmc_fenics.model.unknowns import Values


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
