"""Penalised-complexity priors for a Matérn field's deviation and length (Fuglstad et al. 2019).

Both favour the simplest field that the readings allow, which is one that varies little and slowly.
"""

import math
from typing import Any

from rmhmc_fenics.core import checks


def pc_std(unlikely_above: float, chance: float = 0.05) -> Any:
    """Return the SciPy distribution for "the deviation is unlikely to pass this".

    It is exponential, and suits a level of `Noise` as well as a field's `std`.

    Args:
        unlikely_above: In the units of the field, or of the readings.
        chance: The probability that the deviation is larger all the same.
    """
    from scipy import stats  # slow to import

    bound = checks.positive("unlikely_above", unlikely_above)
    return stats.expon(scale=bound / -math.log(checks.share("chance", chance)))


def pc_length(unlikely_below: float, dimension: int, chance: float = 0.05) -> Any:
    """Return the SciPy distribution for "the correlation length is unlikely to be under this".

    The length to the power -dimension/2 is exponential.

    Args:
        unlikely_below: In the units of the mesh, and at least a few of its cells.
        dimension: That of the mesh: 1, 2 or 3.
        chance: The probability that the length is shorter all the same.
    """
    from scipy import stats

    bound = checks.positive("unlikely_below", unlikely_below)
    power = checks.count("dimension", dimension, most=3) / 2
    rate = -math.log(checks.share("chance", chance))
    return stats.invweibull(power, scale=bound * rate ** (1 / power))
