"""A run as a tree of ArviZ's groups."""

from collections import defaultdict

import numpy as np
import xarray as xr

from rmhmc_fenics.core.version import VERSION
from rmhmc_fenics.model.unknowns import titled
from rmhmc_fenics.reports.fields import FieldDraws
from rmhmc_fenics.reports.places import Places
from rmhmc_fenics.runs.draws.record import MAP, Record
from rmhmc_fenics.runs.draws.variables import FAILURE_KINDS, PRIOR_SCORES, SENSOR_ERRORS, dimensions


def to_tree(record: Record, with_field: bool) -> xr.DataTree:
    """Build the tree. This is collective only if it includes the fields."""
    by_draw = {name: record.read(name) for name in record.small_variables}
    constants = {name: values for name, values in record.constants.items() if name != MAP}
    labels = {"chain": record.chains, "failure": FAILURE_KINDS, "prior_score": PRIOR_SCORES}
    labels["band"] = ["low", "median", "high"]
    if by_draw.keys() & SENSOR_ERRORS.values():
        places = Places.of_run(record)
        labels["sensor"] = places.names(np.unique(places.sensors))
    for name, own in record.fields.variables.items():
        labels[titled(name, "region")] = record.constants.get(own.region_tags, [])
        if with_field:
            field = FieldDraws(record, name)
            by_draw[own.draws] = field.whole()
            constants[own.coordinates] = field.order.layout.gather(field.order.coordinates())

    groups: dict[str, dict] = defaultdict(dict)
    for arrays, leading in ((by_draw, ["chain", "draw"]), (constants, [])):
        for name, values in arrays.items():
            group, variable = name.split("/")
            groups[group][variable] = (
                leading + dimensions(name, values.ndim - len(leading), record.fields.orders),
                values,
            )

    attributes = {"inference_library": "rmhmc_fenics", "inference_library_version": VERSION}
    datasets = {}
    for group, variables in groups.items():
        dataset = xr.Dataset(variables, attrs=attributes)
        coordinates = {d: labels.get(str(d), np.arange(size)) for d, size in dataset.sizes.items()}
        datasets[group] = dataset.assign_coords(coordinates)
    return xr.DataTree.from_dict(datasets)
