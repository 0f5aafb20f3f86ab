"""Fields for ParaView."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dolfinx import fem, io

from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.core.shared_folder import require_shared
from rmhmc_fenics.fem.spaces import require_same_space
from rmhmc_fenics.reports.fields import FieldDraws
from rmhmc_fenics.runs.draws.record import MAP, Record


def write_fields(
    record: Record,
    name: str,
    path: str | os.PathLike,
    extra: Sequence[fem.Function],
    levels: list[float],
) -> None:
    """One data set with all that the run can give of one field. Collective."""
    field, file = FieldDraws(record, name), Path(path)
    order = field.order
    if file.suffix != ".pvd":
        raise ValueError(f"The fields' file must end in .pvd, got {file}")
    for function in extra:
        require_same_space("An extra field", function.function_space, order.space)
    moments = field.moments()
    named = {"mean": moments.mean, "std": moments.std()}
    if MAP in record.constants:
        named["map"] = field.map()
    if field.is_kept and levels:
        rows = field.quantiles(levels)
        named |= {f"quantile_{level:g}": row for level, row in zip(levels, rows, strict=True)}
    if physical := record.labels().log_of.get(name):
        # The exponential of a quantile is the quantile of the exponential.
        kinds = {label: label for label in named} | {"mean": "geometric_mean", "std": "factor"}
        named |= {f"{physical}_{kind}": np.exp(named[label]) for label, kind in kinds.items()}
    functions = [order.function(values, label) for label, values in named.items()]
    # DOLFINx would report a failure to write on one rank only, or not at all.
    on_root(order.layout.comm, lambda: file.parent.mkdir(parents=True, exist_ok=True))
    require_shared(order.layout.comm, file.parent)
    on_root(order.layout.comm, file.touch)
    with io.VTKFile(order.space.mesh.comm, file, "w") as output:
        output.write_function([*functions, *extra])
