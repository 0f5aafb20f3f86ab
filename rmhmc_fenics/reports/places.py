"""Where and when each reading was taken, and by which sensor, as figures and tables need it."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from rmhmc_fenics.fem.locate import point_label
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.runs.draws.record import Record
from rmhmc_fenics.runs.draws.variables import (
    READING_POINTS,
    READING_SENSORS,
    READING_TIMES,
    READINGS,
)


@dataclass(frozen=True)
class Places:
    """The readings' values, and for each its point and its time or NaN, its sensor and its set.

    Attributes:
        sensor_labels: What a legend adds to a sensor's point, by the sensor's number as a text.
    """

    values: np.ndarray
    points: np.ndarray
    times: np.ndarray
    sensors: np.ndarray
    sets: np.ndarray
    sensor_labels: dict[str, str]

    @classmethod
    def of_run(cls, record: Record) -> "Places":
        """Read them from a run, which has times and sensors only if it needs them."""
        constants, counts = record.constants, [one.readings for one in record.about.noise]
        nowhere, sets = np.nan * constants[READINGS], np.repeat(range(len(counts)), counts)
        return cls(
            constants[READINGS],
            constants.get(READING_POINTS, nowhere[:, None]),
            constants.get(READING_TIMES, nowhere),
            constants.get(READING_SENSORS, np.arange(len(sets))),
            sets,
            record.about.sensor_labels or {},
        )

    @classmethod
    def of_model(cls, model: ForwardMap) -> "Places":
        """Take them from a model."""
        sets = np.repeat(range(len(model.pairs)), [len(one.values) for _, one in model.pairs])
        where = model.points, model.times, model.sensors
        return cls(model.data.values, *where, sets, model.sensor_labels())

    def some(self, rows: np.ndarray) -> "Places":
        """Return those of some readings."""
        arrays = {name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays)

    def names(self, numbers: np.ndarray) -> list[str]:
        """Return a label for each of these sensors that tells it from the others."""
        names, (known, firsts) = [], np.unique(self.sensors, return_index=True)
        for number, point in zip(
            numbers, self.points[firsts[known.searchsorted(numbers)]], strict=True
        ):
            place = point_label(point) if np.isfinite(point).all() else f"sensor {number}"
            names.append(f"{place} {self.sensor_labels.get(str(number), '')}".strip())
        # One point may have a sensor for each component, and an older run does not name its sets.
        counts, pairs = Counter(names), zip(names, numbers, strict=True)
        return [f"{name}, sensor {number}" if counts[name] > 1 else name for name, number in pairs]
