"""A negative fractional power as a short sum of fractions."""

from functools import lru_cache

import numpy as np
from scipy.special import ellipj, ellipk, expit

_MOST_TERMS = 80  # each is a factored matrix; a range of eigenvalues that needs more is refused


@lru_cache  # an inferred length asks for a few intervals again and again
def fractions_for_power(
    power: float, low: float, high: float, accuracy: float = 1e-8
) -> np.ndarray:
    """Rows (a, b) ≥ 0 with Σ 1/(ax + b) = x^-power on [low, high], for 0 < power < 1.

    Balakrishnan's integral gives hundreds of such terms. A Galerkin projection shortens the sum and
    keeps every term positive, so each is a definite solve. SciPy's AAA bounds the absolute error,
    which on a wide interval leaves the relative one near 1e-4. Here that is bounded, and checked.
    """
    centre, reach = np.sqrt(low * high), np.sqrt(high / low)
    nodes, amplitudes = _long_sum(power, reach)
    checked = np.geomspace(1 / reach, reach, 2000)
    for count in range(1, _MOST_TERMS):
        points = _zolotarev_points(count, reach)
        basis, _ = np.linalg.qr(
            amplitudes[:, None] / (np.outer(1 - nodes, points) + nodes[:, None])
        )
        # Singular values give the nodes near 0 and near 1 to a higher accuracy than eigenvalues.
        _, roots, rotation = np.linalg.svd(np.sqrt(nodes)[:, None] * basis, full_matrices=False)
        modes = basis @ rotation.T
        terms = np.column_stack([(1 - nodes) @ modes**2, roots**2])
        terms /= np.square(amplitudes @ modes)[:, None]
        values = (1 / (np.outer(checked, terms[:, 0]) + terms[:, 1])).sum(axis=1)
        if np.abs(values * checked**power - 1).max() <= accuracy:
            return terms * [centre ** (power - 1), centre**power]
    raise ValueError(
        f"The prior's operator has eigenvalues from {low:.1e} to {high:.1e}, too wide a range for "
        "a fractional power. Use an even s, or a mesh that is less strongly graded."
    )


def _long_sum(power: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """τ and c with x^-power = Σ c²/((1 - τ)x + τ), by the trapezoidal rule in log(τ/(1 - τ))."""
    step = 0.5
    logs = np.arange(-np.log(reach) - 30, np.log(reach) + 30, step)
    weights = np.exp((1 - power) * logs) * expit(-logs)
    # The tails are geometric series, summed into the end nodes.
    weights[0] /= -np.expm1(-(1 - power) * step)
    weights[-1] /= -np.expm1(-power * step)
    return expit(logs), np.sqrt(weights * step * np.sin(np.pi * power) / np.pi)


def _zolotarev_points(count: int, reach: float) -> np.ndarray:
    """Near-optimal interpolation points in [1/reach, reach]."""
    parameter = min(1 - reach**-2.0, 1 - 1e-15)
    phases = (np.arange(count) + 0.5) / count
    _, _, dn, _ = ellipj(np.minimum(phases, 1 - phases) * ellipk(parameter), parameter)
    return (reach * dn**2) ** np.where(phases <= 0.5, 1.0, -1.0)
