"""The attributes that say what a stored run is, and whether a call may continue it."""

import hashlib
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core.errors import StorageError
from rmhmc_fenics.core.records import from_json, to_json
from rmhmc_fenics.core.version import VERSION
from rmhmc_fenics.model.unknowns import SOLE
from rmhmc_fenics.runs.disk.files import Piece
from rmhmc_fenics.runs.draws.about import About, NoiseKind, SamplerKind
from rmhmc_fenics.runs.fingerprint import guide_difference, problem_difference

FORMAT = "rmhmc-fenics run"
FORMAT_VERSION = 2  # docs/storage.md says what each version holds

_LIBRARIES = ("dolfinx", "ufl", "petsc4py", "slepc4py", "mpi4py", "numpy", "scipy", "zarr")


def attributes(about: About) -> dict[str, Any]:
    """Return a new run's attributes, with the versions of the packages that decide its numbers."""
    found = {name: sys.modules[name].__version__ for name in _LIBRARIES}
    versions = {"rmhmc_fenics": VERSION, "python": sys.version.split()[0], **found}
    marks = {"format": FORMAT, "format_version": FORMAT_VERSION, "versions": versions}
    return to_json(about) | marks


def digest(*arrays: ArrayLike | Piece) -> str:
    """Hash the arrays' values. Given pieces it is collective, and right on rank 0 only."""
    hashed = hashlib.sha256()

    def add(_: object, values: ArrayLike) -> None:
        hashed.update(np.ascontiguousarray(np.asarray(values, dtype="<f8") + 0.0).data)

    for array in arrays:
        if isinstance(array, Piece):
            array.in_turn(add)
        else:
            add(None, array)
    return hashed.hexdigest()


def read_description(path: Path) -> About:
    """Read a run's description, or refuse a path that holds no run that this release can read."""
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
    try:
        return from_json(About, _from_format_1(about) if about["format_version"] == 1 else about)
    except (KeyError, TypeError) as error:
        raise StorageError(f"The attributes of the run at {path} are damaged: {error}") from None


def _from_format_1(about: dict[str, Any]) -> dict[str, Any]:
    """Add what format 1 implies: one field "u", no scalars, and given Gaussian noise."""
    unknowns: dict[str, Any] = {"fields": [SOLE], "scalars": []}
    noise = NoiseKind(len(about["fingerprint"]["data"]), False, None, False)
    implied = {"spaces": {SOLE: about["space"]}, "noise": [to_json(noise)]}
    return about | unknowns | implied | {"fingerprint": about["fingerprint"] | unknowns}


def stored_sampler(path: Path) -> SamplerKind | None:
    """Return the sampler of the run at `path`, if there is one."""
    try:
        return read_description(path).sampler
    except OSError:
        return None


def require_same_run(path: Path, wanted: About) -> None:
    """Refuse to continue a run of another problem, or one with other settings."""
    if difference := _difference(read_description(path), wanted):
        raise StorageError(
            f"{path} holds another run: {difference}. Nothing was changed. Choose another path, or "
            "delete this one."
        )


def _difference(stored: About, wanted: About) -> str:
    old, new = stored.fingerprint, wanted.fingerprint
    assert old and new
    if old.fields == new.fields and (old.mesh != new.mesh or stored.spaces != wanted.spaces):
        return "its mesh or parameter space differs"
    if reason := problem_difference(old, new) or guide_difference(stored.guide, wanted.guide):
        return reason
    if stored.sampler.name != wanted.sampler.name:
        return f"its sampler is {stored.sampler.name}"
    for label, theirs, ours in (
        ("its sampler has", stored.sampler.options, wanted.sampler.options),
        ("it has", to_json(stored.settings), to_json(wanted.settings)),
    ):
        for name, value in theirs.items():
            if name != "draws" and ours.get(name) != value:
                return f"{label} {name}={value}, not {ours.get(name)}"
    return "" if old.probes == new.probes else "its probes differ"
