"""Compiling forms for this processor, into a cache that needs no locks and heals itself.

Each form has a folder, which is built under another name and appears whole, with a list of its
files. One that no longer matches its list is built again.
"""

import functools
import hashlib
import json
import os
import platform
import shutil
import sysconfig
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import basix
import ffcx
import ufl
from dolfinx import fem, jit
from ufl.algorithms import extract_type

from rmhmc_fenics.core.parallel import together
from rmhmc_fenics.fem.internals import CompiledForm
from rmhmc_fenics.fem.quadrature import separated

# Sums may be reordered. Unlike -ffast-math, these keep NaN and infinity, which tell of overflow.
_FLAGS = (
    "-O3 -g0 -march=native -ffp-contract=fast -fassociative-math -fno-signed-zeros "
    "-fno-trapping-math -fno-math-errno"
)
# This drops products with the zeros of a basis, which are 40% of a P1 matrix's work. The processor
# still makes NaN and infinity, but a comparison can no longer be trusted to see them.
_IF_NOTHING_IS_COMPARED = "-ffinite-math-only"
_COMPARISONS = (ufl.classes.Conditional, ufl.classes.MaxValue, ufl.classes.MinValue)
_CONTENTS = "contents.json"
_ABANDONED_AFTER = 86400  # seconds: a day, which no compilation takes


def compile_form(form: ufl.Form) -> CompiledForm:
    """Compile a form, or load it from the cache. Collective."""
    return CompiledForm([_compiled(part) for part in separated(form)])


def _compiled(form: ufl.Form) -> fem.Form:
    comm, (cache, options) = form.ufl_domain().ufl_cargo().comm, _settings()
    flags = options["cffi_extra_compile_args"]
    if flags == _FLAGS.split() and not extract_type(form, _COMPARISONS):
        options = options | {"cffi_extra_compile_args": [*flags, _IF_NOTHING_IS_COMPARED]}
    entry = cache / form.signature()[:40]
    # Hosts need not share a cache, so the first rank of each looks after its own.
    place = MPI.Get_processor_name(), cache
    keeper = comm.allgather(place).index(place)

    def loaded(reuse: bool) -> fem.Form:
        """Load the entry if it is whole, and else compile a draft that becomes the entry."""
        is_keeper = comm.rank == keeper
        name = entry.name if reuse and is_keeper and _is_whole(entry) else f"draft-{uuid.uuid4()}"
        folder = cache / comm.allgather(name)[keeper]
        try:
            with together(comm):
                compiled = fem.form(form, jit_options=options | {"cache_dir": folder})
            if is_keeper and folder != entry:
                _publish(folder, entry, replace=not reuse)
        finally:
            if is_keeper and folder != entry:
                shutil.rmtree(folder, ignore_errors=True)
        return compiled

    with suppress(Exception):  # an entry may be cleaned at this moment, or be damaged within
        return loaded(reuse=True)
    try:
        return loaded(reuse=False)
    except Exception as error:
        raise ValueError(
            f"DOLFINx cannot compile a form ({type(error).__name__}: {error}). Check that it can "
            f"assemble your residual itself, that a C compiler works, and that {cache} has room."
        ) from error


def _sizes(folder: Path) -> dict[str, int]:
    return {one.name: one.stat().st_size for one in folder.iterdir() if one.name != _CONTENTS}


def _is_whole(entry: Path) -> bool:
    with suppress(OSError, ValueError):
        return json.loads((entry / _CONTENTS).read_text()) == _sizes(entry)
    return False


def _publish(draft: Path, entry: Path, replace: bool) -> None:
    """Make the draft the entry. If another job or host was quicker, its entry is as good."""
    with suppress(OSError):
        (draft / _CONTENTS).write_text(json.dumps(_sizes(draft)))
        if replace or not _is_whole(entry):
            shutil.rmtree(entry, ignore_errors=True)
        draft.rename(entry)
    for other in draft.parent.glob("draft-*"):
        with suppress(OSError):
            if other.stat().st_mtime < time.time() - _ABANDONED_AFTER:
                shutil.rmtree(other)


@functools.cache
def _settings() -> tuple[Path, dict]:
    """Return the cache's folder, and DOLFINx's options for the compiler."""
    defaults, features = jit.get_options(), _processor_features()
    flags = defaults["cffi_extra_compile_args"]
    if features and flags == jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"][0]:
        flags = _FLAGS.split()
    # Nodes of a cluster share a home folder but not always a processor.
    build = [
        features,
        flags,
        _IF_NOTHING_IS_COMPARED,
        ffcx.get_options(),
        *sysconfig.get_config_vars("SOABI", "CFLAGS"),
    ]
    build += [package.__version__ for package in (basix, ffcx, ufl)]
    name = f"rmhmc-{hashlib.sha256(repr(build).encode()).hexdigest()[:8]}"
    cache = Path(defaults["cache_dir"]) / name
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
    if not os.access(cache, os.W_OK):
        cache = Path(tempfile.mkdtemp(prefix=name))
    return cache, {"cffi_extra_compile_args": flags, "timeout": max(defaults["timeout"], 300)}


def _processor_features() -> str:
    listing = Path("/proc/cpuinfo")
    if platform.machine() != "x86_64" or not listing.exists():
        return ""
    return next((line for line in listing.read_text().splitlines() if line.startswith("flags")), "")
