"""The attributes that say what a stored run is, and whether a call may continue it."""

import hashlib
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from rmhmc_fenics.core.errors import SolveError, StorageError
from rmhmc_fenics.core.noise import Noise, Purpose
from rmhmc_fenics.core.version import VERSION
from rmhmc_fenics.posterior.whitened import WhitenedPoint, WhitenedTarget
from rmhmc_fenics.runs.quantities import Quantities

FORMAT = "rmhmc-fenics run"
FORMAT_VERSION = 1

_LIBRARIES = ("dolfinx", "ufl", "petsc4py", "slepc4py", "mpi4py", "numpy", "scipy", "zarr")
# Rounding differs between numbers of ranks, so behaviour is compared to these tolerances.
_OF_NOISE = 1e-3
_RELATIVE = 1e-6


def versions() -> dict[str, str]:
    """Of the packages that decide the numbers."""
    found = {name: sys.modules[name].__version__ for name in _LIBRARIES}
    return {"rmhmc_fenics": VERSION, "python": sys.version.split()[0], **found}


def digest(*arrays: np.ndarray) -> str:
    """A hash of the arrays' values."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update((np.asarray(array, dtype="<f8") + 0.0).tobytes())
    return hashed.hexdigest()


def fingerprint(
    target: WhitenedTarget, origin: WhitenedPoint, quantities: Quantities
) -> dict[str, Any]:
    """The data, and what the prior and the PDE make of one fixed random vector. Collective.

    Behaviour covers every Constant, coefficient and boundary value, however it was given.
    """
    order, data = target.prior._order, target.model.data
    noise = Noise(0, Purpose.PROBES)
    (z,) = noise.block(target.layout)
    tests = order.to_dofs.apply(noise.block(order.layout, 4))
    fields = np.array([target.prior._mean, target.prior._factor.apply(z[None])[0]])
    mean, spread = order.dofs.inner(fields, tests)
    point = origin
    for share in (1.0, 0.1, 0.01):
        try:
            point = target.at(target.layout.vector(share * z))
            break
        except SolveError:
            continue
    return {
        "data": data.whiten(data.values).tolist(),
        "noise": data.colour(noise.normal(len(data.values))).tolist(),
        "prior_mean": mean.tolist(),
        "prior_covariance": spread.tolist(),
        "residuals": [*origin.residual.tolist(), *point.residual.tolist()],
        "quantities": {
            name: np.nan_to_num(values).ravel().tolist()
            for name, values in quantities.at(point.misfit).items()
        },
    }


def read_description(path: Path) -> dict[str, Any]:
    """A run's attributes, if `path` is one that this version can read."""
    try:
        about = json.loads((path / ".zattrs").read_text())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        about = None
    if not isinstance(about, dict) or about.get("format") != FORMAT:
        reason = "holds something that is no run" if path.exists() else "does not exist"
        raise StorageError(f"{path} {reason}. Nothing was changed.")
    if about.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise StorageError(
            f"The run at {path} has the newer format version {about.get('format_version')}; this "
            f"release reads up to {FORMAT_VERSION}. Upgrade rmhmc-fenics."
        )
    return about


def require_same_run(path: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    """Refuse to continue a run of another problem, or one with other settings."""
    difference = _difference(stored, json.loads(json.dumps(wanted)))
    if difference:
        raise StorageError(
            f"{path} holds another run: {difference}. Nothing was changed. Choose another path, or "
            "delete this one."
        )


def _difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    old, new = stored["fingerprint"], wanted["fingerprint"]
    if old["mesh"] != new["mesh"] or stored["space"] != wanted["space"]:
        return "its mesh or parameter space differs"
    if not (_close(old["noise"], new["noise"]) and _agree(old["data"], new["data"])):
        return "its data (the readings or their noise) differ"
    scale = np.abs([*old["prior_mean"], *old["prior_covariance"]]).max()
    if not _close(old["prior_covariance"], new["prior_covariance"]):
        return "its prior's covariance differs"
    if not _close(old["prior_mean"], new["prior_mean"], _RELATIVE * 1e-3 * scale):
        return "its prior's mean differs"
    if not _agree(old["residuals"], new["residuals"]):
        return "its PDE, or where the observations are taken, differs"
    if stored["sampler"]["name"] != wanted["sampler"]["name"]:
        return f"its sampler is {stored['sampler']['name']}"
    for part, label in (("sampler", "sampler's "), ("settings", "")):
        for name, value in stored[part].items():
            if name != "draws" and wanted[part].get(name) != value:
                return f"its {label}{name} is {value}, not {wanted[part].get(name)}"
    if old["probes"] != new["probes"]:
        return "its probes differ"
    ours, theirs = new["quantities"], old["quantities"]
    if ours.keys() != theirs.keys() or not all(_close(theirs[q], ours[q], 1e-12) for q in ours):
        return "its quantities differ"
    return ""


def _agree(old: list[float], new: list[float]) -> bool:
    """For readings in units of their noise."""
    return np.allclose(old, new, rtol=1e-9, atol=_OF_NOISE)


def _close(old: list[float], new: list[float], floor: float = 0.0) -> bool:
    if len(old) != len(new):
        return False
    return bool(np.abs(np.subtract(old, new)).max() <= _RELATIVE * np.abs(old).max() + floor)
