"""Compiling forms: for this processor, and safely beside other jobs or after a killed one."""

import fcntl
import functools
import hashlib
import os
import platform
from contextlib import ExitStack, suppress
from pathlib import Path

import ufl
from dolfinx import fem, jit

from rmhmc_fenics.core.parallel import together

# Sums may be reordered. Unlike -ffast-math, these keep NaN and infinity, which tell of overflow.
_FLAGS = (
    "-O3 -g0 -march=native -ffp-contract=fast -fassociative-math -fno-signed-zeros "
    "-fno-trapping-math -fno-math-errno"
)


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form. Collective."""
    comm = form.ufl_domain().ufl_cargo().comm
    options = _options()
    with ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                _claim(options["cache_dir"], stack)
        return fem.form(form, jit_options=options)


def _claim(cache: Path, stack: ExitStack) -> None:
    cache.mkdir(parents=True, exist_ok=True)
    lock = stack.enter_context((cache / "lock").open("w"))
    with suppress(OSError):  # a file system without locks
        fcntl.flock(lock, fcntl.LOCK_EX)
        # FFCx takes a source file with no finished module for a compilation in progress, and
        # would wait for a killed one for ever.
        names = set(os.listdir(cache))  # noqa: PTH208 (far quicker for thousands of files)
        for name in names:
            if name.endswith(".c") and f"{name}.cached" not in names:
                (cache / name).unlink()


@functools.cache
def _options() -> dict:
    defaults = jit.get_options()
    flags = defaults["cffi_extra_compile_args"]
    features = _processor_features()
    if features and flags == jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"][0]:
        flags = _FLAGS.split()
    # Nodes of a cluster share a home folder but not always a processor.
    folder = f"rmhmc-{hashlib.sha256(features.encode()).hexdigest()[:8]}"
    return {
        "cache_dir": Path(defaults["cache_dir"]) / folder,
        "cffi_extra_compile_args": flags,
        "timeout": max(defaults["timeout"], 300),
    }


def _processor_features() -> str:
    listing = Path("/proc/cpuinfo")
    if platform.machine() != "x86_64" or not listing.exists():
        return ""
    return next((line for line in listing.read_text().splitlines() if line.startswith("flags")), "")
