"""The check of an install. Whatever can crash runs in a child, so that the crash is reported."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress

from rmhmc_fenics_cli import launcher
from rmhmc_fenics_cli.probe import FAULT, TRYING
from rmhmc_fenics_cli.status import Status

_PATIENCE = 180  # seconds
_PROBE = sys.executable, "-m", "rmhmc_fenics_cli.probe"


def check_install() -> Status:
    """Print what is installed and what is wrong. Under a launcher, that one is checked."""
    faults: list[str] = []
    if launcher.size() > 1:
        with suppress(ImportError):  # which the child reports
            faults += filter(None, [launcher.mismatch()])
    if launcher.rank():
        return Status.OK  # some launchers would end the first rank before it has spoken
    print(f"Python {sys.version.split()[0]}, {sys.executable}", flush=True)
    faults += _compiler_faults()
    faults += _probed([*_PROBE, "stack" if faults else "solve"])
    if launcher.size() == 1 and not faults:
        faults += _launcher_faults()
    for fault in faults:
        print(f"FAULT: {fault}")
    print("The install is broken." if faults else "The install works.")
    return Status.BAD_INSTALL if faults else Status.OK


def _compiler_faults() -> list[str]:
    name = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if found := shutil.which(name):
        print(f"C compiler {found}", flush=True)
        return []
    return [f"There is no C compiler {name!r}, which DOLFINx needs. Install one, or name it in CC."]


def _launcher_faults() -> list[str]:
    if (found := shutil.which("mpirun") or shutil.which("mpiexec")) is None:
        print("There is no mpirun on PATH, so only one rank was tried.")
        return []
    print(f"Launcher {found}", flush=True)
    return _probed([found, "-n", "2", *_PROBE, "ranks"])


def _probed(command: list[str]) -> list[str]:
    """Print what the child finds, and return its faults."""
    crowded = {"OMPI_MCA_rmaps_base_oversubscribe": "1"}
    crowded["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    with tempfile.TemporaryDirectory() as cache:  # so that a form is truly compiled
        environment = launcher.own_environment() | crowded | {"XDG_CACHE_HOME": cache}
        try:
            done = subprocess.run(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_PATIENCE,
            )
        except subprocess.TimeoutExpired:
            return [f"`{shlex.join(command)}` did not end in {_PATIENCE} s."]
    faults, task = [], f"run {command[0]}"
    for line in dict.fromkeys(done.stdout.splitlines()):
        if line.startswith(TRYING):
            task = line.removeprefix(TRYING)
        elif line.startswith(FAULT):
            faults.append(line.removeprefix(FAULT))
        else:
            print(line, flush=True)
    if done.returncode and not faults:
        said = "\n    ".join(done.stderr.strip().splitlines()[-6:])
        cause = " A crash there is most often caused by mismatched MPI libraries."
        faults.append(f"Could not {task}.{cause * ('Traceback' not in done.stderr)}\n    {said}")
    return faults
