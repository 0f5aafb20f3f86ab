"""Fields for ParaView."""

import os
from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from rmhmc_fenics.fem.spaces import require_same_space
from rmhmc_fenics.fem.vtk import write_pvd
from rmhmc_fenics.reports.fields import FieldDraws
from rmhmc_fenics.runs.draws.record import MAP
from rmhmc_fenics.runs.draws.used_cells import unpacked


def write_fields(
    field: FieldDraws, path: str | os.PathLike, extra: Sequence[fem.Function], levels: list[float]
) -> None:
    """Write one data set with all that the run can give of one field. Collective."""
    record, name, order = field.record, field.name, field.order
    for function in extra:
        require_same_space("An extra field", function.function_space, order.space)
    moments = field.moments()
    named = {"mean": moments.mean, "std": moments.std()}
    if MAP in record.constants:
        named["map"] = record.map(name)
    if field.is_kept and levels:
        rows = field.quantiles(levels)
        named |= {f"quantile_{level:g}": row for level, row in zip(levels, rows, strict=True)}
    if physical := record.labels().log_of.get(name):
        # The exponential of a quantile is the quantile of the exponential.
        kinds = {label: label for label in named} | {"mean": "geometric_mean", "std": "factor"}
        named |= {f"{physical}_{kind}": np.exp(named[label]) for label, kind in kinds.items()}
    functions = [order.function(values, label) for label, values in named.items()]
    domain = order.space.mesh
    if (is_used := unpacked(domain, record.notes.used_cells.get(name))) is not None:
        flags = fem.Function(fem.functionspace(domain, ("DG", 0)), name="is_used")
        flags.x.array[flags.function_space.dofmap.list[: len(is_used), 0]] = is_used
        flags.x.scatter_forward()
        functions.append(flags)
    write_pvd(order.layout.comm, path, [(0.0, [*functions, *extra])])
