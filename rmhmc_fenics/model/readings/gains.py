"""The residual of sensors whose gains have been integrated out.

A gain's error is a share of the prediction, so the errors' covariance depends on the unknowns. The
measured values cannot stand in for the predictions, since a gain could then explain the noise away.
"""

from typing import Any

import numpy as np

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.maps import Adjoints, Tangents
from rmhmc_fenics.model.readings.covariance import Grouping

FLOOR = 1e-6  # under each root, which keeps it smooth where a sensor's predictions are all zero


class GainMap:
    """The `LocalMap` from errors e that are whitened but for the gains, to the residual f.

    For one sensor let a be its gain's deviation γ times its whitened predictions, and q = |a|².
    Its entries of f are (I + aaᵀ)^(-½)e = e - ma, with m = φ(q)·p and p = a·e. After the K
    entries of all readings comes one more, h(q), whose square is the log-determinant log(1 + q).

    Args:
        errors, predictions: Both whitened, and multiplied by the root of their set's weight.
        gains, weights: For each sensor, the deviation of its gain or 0, and its set's weight.
    """

    def __init__(
        self,
        errors: np.ndarray,
        predictions: np.ndarray,
        sensors: Grouping,
        gains: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self._sensors, self._count, self._has_gain = sensors, len(errors), np.flatnonzero(gains)
        self._gains = gains = gains / np.sqrt(weights)
        spread = sensors.spread
        self._a = a = spread(gains) * predictions
        q, p = sensors.sums(np.array([a * a, a * errors]))
        self._q_slopes, self._p_slopes = 2 * spread(gains) * a, spread(gains) * errors + a

        s = np.sqrt(1 + q)
        phi, rise = 1 / (s * (s + 1)), 1 + 1 / (2 * s)  # the latter is the slope of 1/φ
        self._phi_slope = -rise * phi**2
        self._m, self._m_by_qq = phi * p, p * phi**2 * (2 * rise**2 * phi + 1 / (4 * s**3))
        self._m_slopes = spread(self._phi_slope * p) * self._q_slopes + spread(phi) * self._p_slopes
        self._m_bend = 2 * gains * (gains * self._phi_slope * p + phi)

        h = np.sqrt(weights * np.log1p(q) + FLOOR)
        self._h_slope = weights / (2 * h * (1 + q))
        self._h_bend = -self._h_slope * (1 / (1 + q) + self._h_slope / h)
        self._kept = spread(1 - self._m * gains)
        self.value = self._joined(errors - spread(self._m) * a, h)

    def push(self, directions: Block, rtol: float) -> Tangents:
        of_q, _, of_m = self._changes(directions)
        images = self._kept * directions - self._sensors.spread(of_m) * self._a
        return Tangents(directions, self._joined(images, self._h_slope * of_q))

    def undo_push(self, images: Block) -> Block:
        """Return the directions that have these images, by Sherman and Morrison's formula."""
        sums, scaled = self._sensors.sums, images[..., : self._count] / self._kept
        a = self._a / self._kept
        of_m = sums(self._m_slopes * scaled) / (1 - sums(self._m_slopes * a))
        return scaled + self._sensors.spread(of_m) * a

    def pull(self, weights: np.ndarray, rtol: float, once: bool = False) -> Adjoints:
        (y, on_a, on_h), spread = self._split(weights), self._sensors.spread
        through_q = spread(on_h * self._h_slope) * self._q_slopes
        return Adjoints(weights, lambda: self._kept * y - spread(on_a) * self._m_slopes + through_q)

    def curvature(
        self, adjoints: Adjoints, tangents: Tangents, weights: np.ndarray, rtol: float
    ) -> np.ndarray:
        bent = self._hessians(adjoints.weights, tangents.directions).sum(axis=0)
        return bent + self.pull(weights, rtol).gradients()

    def second(self, first: Tangents, second: Tangents) -> np.ndarray:
        (c,), (d,), spread = first.directions, second.directions, self._sensors.spread
        (q_c, p_c, m_c), (q_d, p_d, m_d) = self._changes(c), self._changes(d)
        product, gains = self._sensors.sums(c * d), self._gains
        of_m = self._m_by_qq * q_c * q_d + self._phi_slope * (q_c * p_d + q_d * p_c)
        of_m += self._m_bend * product
        of_h = self._h_bend * q_c * q_d + 2 * gains**2 * self._h_slope * product
        bent = spread(of_m) * self._a + spread(gains * m_c) * d + spread(gains * m_d) * c
        return self._joined(-bent, of_h)

    def second_derivatives(self, adjoints: Adjoints, tangents: Tangents) -> np.ndarray:
        rows = tangents.directions
        return np.array([self._hessians(y[None], rows) @ rows.T for y in adjoints.weights])

    def _hessians(self, weights: np.ndarray, directions: Block) -> Block:
        """Apply the Hessian of yⱼ·f to direction j, for each row yⱼ of weights."""
        (y, on_a, on_h), (of_q, of_p, of_m) = self._split(weights), self._changes(directions)
        gains, spread = self._gains, self._sensors.spread
        on_q = on_h * self._h_bend * of_q - on_a * (self._m_by_qq * of_q + self._phi_slope * of_p)
        return (
            spread(on_q) * self._q_slopes
            - spread(on_a * self._phi_slope * of_q) * self._p_slopes
            + spread(2 * gains**2 * on_h * self._h_slope - on_a * self._m_bend) * directions
            - spread(gains * self._sensors.sums(y * directions)) * self._m_slopes
            - spread(gains * of_m) * y
        )

    def _changes(self, directions: Block) -> tuple[Any, ...]:
        """Return each sensor's derivatives of q, p and m along the directions."""
        slopes = self._q_slopes, self._p_slopes, self._m_slopes
        return tuple(self._sensors.sums(one * directions) for one in slopes)

    def _split(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the weights y of the readings, and each sensor's y·a and weight of h."""
        y, on_h = weights[..., : self._count], np.zeros((*weights.shape[:-1], len(self._gains)))
        on_h[..., self._has_gain] = weights[..., self._count :]
        return y, self._sensors.sums(y * self._a), on_h

    def _joined(self, of_readings: np.ndarray, of_sensors: np.ndarray) -> np.ndarray:
        return np.concatenate([of_readings, of_sensors[..., self._has_gain]], axis=-1)
