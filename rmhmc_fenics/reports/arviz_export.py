"""A run as a tree of ArviZ's groups."""

from collections import defaultdict

import numpy as np
import xarray as xr

from rmhmc_fenics.core.parallel import together
from rmhmc_fenics.core.version import VERSION
from rmhmc_fenics.reports.fields import has_field
from rmhmc_fenics.runs.record import MAP, Record
from rmhmc_fenics.runs.recorder import FAILURE_KINDS, FIELD, dimensions


def to_tree(record: Record, with_field: bool) -> xr.DataTree:
    """Collective only with the field."""
    by_draw = {name: record.read(name) for name in record.variables.names if name != FIELD}
    constants = {name: values for name, values in record.constants.items() if name != MAP}
    if with_field:
        by_draw[FIELD] = _whole_field(record)
        order = record.order
        constants["constant_data/coordinates"] = order.layout.gather(order.coordinates())

    groups: dict[str, dict] = defaultdict(dict)
    for arrays, leading in ((by_draw, ["chain", "draw"]), (constants, [])):
        for name, values in arrays.items():
            group, variable = name.split("/")
            groups[group][variable] = (
                leading + dimensions(name, values.ndim - len(leading)),
                values,
            )

    labels = {"chain": record.chains, "failure": FAILURE_KINDS}
    labels["region"] = record.constants.get("constant_data/region_tags", [])
    attributes = {"inference_library": "rmhmc_fenics", "inference_library_version": VERSION}
    datasets = {}
    for group, variables in groups.items():
        dataset = xr.Dataset(variables, attrs=attributes)
        coordinates = {d: labels.get(str(d), np.arange(size)) for d, size in dataset.sizes.items()}
        datasets[group] = dataset.assign_coords(coordinates)
    return xr.DataTree.from_dict(datasets)


def _whole_field(record: Record) -> np.ndarray:
    if not has_field(record):
        raise ValueError("This run had keep_field=False, so it has no field to export")
    layout, draws = record.order.layout, slice(0, record.draws)
    with together(layout.comm):
        columns = np.arange(layout.local_size)
        parts = [record.variables.read_field(chain, draws, columns) for chain in record.chains]
    return np.array([layout.gather(part) for part in parts])
