"""The check of an install. Whatever can crash or hang runs in a child, so that it is reported."""

import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress

from rmhmc_fenics_cli import launcher
from rmhmc_fenics_cli.probe import FAULT, TRYING
from rmhmc_fenics_cli.status import Status

PATIENCE = 60.0  # seconds for a solve on several ranks, which takes about five
_PATIENCE_ALONE = 180.0  # the first import of the libraries may be from a cold network disk
_PROBE = sys.executable, "-m", "rmhmc_fenics_cli.probe"
_IF_RANKS_HANG = (
    " Between hosts, try the settings MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp with MPICH, or "
    "OMPI_MCA_pml=ob1 with Open MPI, and see that no firewall parts them. If the machine is only "
    "slow, give `check --seconds` more."
)


def check_install(seconds: float = PATIENCE) -> Status:
    """Print what is installed and what is wrong. Under a launcher, its ranks solve together."""
    together = [*_PROBE, "ranks", str(launcher.size())]
    if launcher.rank():  # the first rank speaks for all, unless this one has a fault of its own
        # The launcher ends the first rank when another fails, so the others wait longer than it.
        faults = _probed(together, _PATIENCE_ALONE + 2 * seconds, _IF_RANKS_HANG, as_rank=True)
        place = f"Rank {launcher.rank()} on {platform.node()}"
        return _verdict([f"{place}: {fault}" for fault in faults]) if faults else Status.OK
    print(f"Python {sys.version.split()[0]}, {sys.executable}", flush=True)
    faults = _compiler_faults()
    faults += _probed([*_PROBE, "stack" if faults else "solve"], _PATIENCE_ALONE)
    if launcher.size() > 1:  # the other ranks wait for this one, also if it has faults
        faults += _probed(together, seconds, _IF_RANKS_HANG, as_rank=True)
    elif not faults:
        faults += _launcher_faults(seconds)
    return _verdict(faults)


def _verdict(faults: list[str]) -> Status:
    for fault in dict.fromkeys(faults):
        print(f"FAULT: {fault}")
    print("The install is broken." if faults else "The install works.", flush=True)
    if faults:
        launcher.end_job(Status.BAD_INSTALL)
    return Status.BAD_INSTALL if faults else Status.OK


def _compiler_faults() -> list[str]:
    name = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if found := shutil.which(name):
        print(f"C compiler {found}", flush=True)
        return []
    return [f"There is no C compiler {name!r}, which DOLFINx needs. Install one, or name it in CC."]


def _launcher_faults(seconds: float) -> list[str]:
    if (found := shutil.which("mpirun") or shutil.which("mpiexec")) is None:
        print("There is no mpirun on PATH, so only one rank was tried.")
        return []
    print(f"Launcher {found}", flush=True)
    return _probed([found, "-n", "2", *_PROBE, "ranks", "2"], seconds, _IF_RANKS_HANG)


def _probed(
    command: list[str], seconds: float, if_late: str = "", as_rank: bool = False
) -> list[str]:
    """Print what a child finds, and return its faults. `as_rank` gives it our place in the job."""
    status, output, errors = _child(command, seconds, as_rank)
    faults, task = [], f"run {command[0]}"
    for line in dict.fromkeys(output.splitlines()):
        if line.startswith(TRYING):
            task = line.removeprefix(TRYING)
        elif line.startswith(FAULT):
            faults.append(line.removeprefix(FAULT))
        else:
            print(line, flush=True)
    if status is None and not faults:
        faults.append(f"Could not {task} in {seconds:g} s.{if_late}")
    elif status and not faults:
        said = "\n    ".join(errors.strip().splitlines()[-6:])
        cause = " A crash there is most often caused by mismatched MPI libraries."
        faults.append(f"Could not {task}.{cause * ('Traceback' not in errors)}\n    {said}")
    return faults


def _child(command: list[str], seconds: float, as_rank: bool) -> tuple[int | None, str, str]:
    """Run a command. Return its exit status (None if time ran out), its output and its errors."""
    environment = dict(os.environ) if as_rank else launcher.own_environment()
    environment["OMPI_MCA_rmaps_base_oversubscribe"] = "1"
    environment["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    with (
        tempfile.TemporaryDirectory() as cache,  # so that a form is truly compiled
        subprocess.Popen(
            command,
            env=environment | {"XDG_CACHE_HOME": cache},
            close_fds=not as_rank,  # MPICH's launcher is reached through an open socket
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
        ) as child,
    ):
        try:
            output, errors = child.communicate(timeout=seconds)
            return child.returncode, output, errors
        except subprocess.TimeoutExpired as late:
            # A launcher passes SIGTERM on to its ranks. A rank would abort the job, and us with it.
            child.send_signal(signal.SIGKILL if as_rank else signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                child.wait(5)
            child.kill()
            return None, bytes(late.stdout or b"").decode(errors="replace"), ""
