"""The attributes that say what a stored run is, and whether a call may continue it."""

import hashlib
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core.errors import StorageError
from rmhmc_fenics.core.version import VERSION
from rmhmc_fenics.model.readings.noise import Noise
from rmhmc_fenics.model.unknowns import SOLE
from rmhmc_fenics.runs.disk.pieces import Piece
from rmhmc_fenics.runs.fingerprint import problem_difference

FORMAT = "rmhmc-fenics run"
FORMAT_VERSION = 2

_LIBRARIES = ("dolfinx", "ufl", "petsc4py", "slepc4py", "mpi4py", "numpy", "scipy", "zarr")


def versions() -> dict[str, str]:
    """Of the packages that decide the numbers."""
    found = {name: sys.modules[name].__version__ for name in _LIBRARIES}
    return {"rmhmc_fenics": VERSION, "python": sys.version.split()[0], **found}


def digest(*arrays: ArrayLike | Piece) -> str:
    """A hash of the arrays' values. Given pieces it is collective, and right on rank 0 only."""
    hashed = hashlib.sha256()

    def add(_: object, values: ArrayLike) -> None:
        hashed.update(np.ascontiguousarray(np.asarray(values, dtype="<f8") + 0.0).data)

    for array in arrays:
        if isinstance(array, Piece):
            array.in_turn(add)
        else:
            add(None, array)
    return hashed.hexdigest()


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
    return _from_format_1(about) if about["format_version"] == 1 else about


def _from_format_1(about: dict[str, Any]) -> dict[str, Any]:
    """Its arrays and checkpoints are format 2's for one field "u" and given Gaussian noise."""
    unknowns: dict[str, Any] = {"fields": [SOLE], "scalars": []}
    noise = Noise(len(about["fingerprint"]["data"]), 1.0)
    return (
        about
        | unknowns
        | {
            "spaces": {SOLE: about["space"]},
            "noise": [noise.describe()],
            "fingerprint": about["fingerprint"] | unknowns | {"distributions": {}},
        }
    )


def stored_sampler(path: Path) -> dict[str, Any] | None:
    """That of the run at `path`, if there is one."""
    try:
        return read_description(path)["sampler"]
    except (OSError, KeyError):
        return None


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
    is_elsewhere = old["mesh"] != new["mesh"] or stored["spaces"] != wanted["spaces"]
    if old["fields"] == new["fields"] and is_elsewhere:
        return "its mesh or parameter space differs"
    if reason := problem_difference(old, new):
        return reason
    if stored["sampler"]["name"] != wanted["sampler"]["name"]:
        return f"its sampler is {stored['sampler']['name']}"
    for part, label in (("sampler", "its sampler has"), ("settings", "it has")):
        for name, value in stored[part].items():
            if name != "draws" and wanted[part].get(name) != value:
                return f"{label} {name}={value}, not {wanted[part].get(name)}"
    if old["probes"] != new["probes"]:
        return "its probes differ"
    return ""
