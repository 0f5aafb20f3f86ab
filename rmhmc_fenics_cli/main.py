"""The command line."""

import argparse
import io
import os
import platform
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import TextIO

from rmhmc_fenics_cli import check, example, launcher
from rmhmc_fenics_cli.status import InputError, Status

_ABOUT = """\
The posterior of a conductivity, and of other unknowns of a steady or transient diffusion, from a
mesh, a table of readings and a TOML file. To start:

  rmhmc-fenics example --run
"""
_EXIT_CODES = """\
exit codes:
  0  done, with no warning
  2  bad input
  3  the run has warnings or is unfinished: do not trust it as it stands
  4  the install is broken
  130, 143  stopped by Ctrl-C or SIGTERM, and saved: the same command resumes
"""


def command() -> int:
    """Run the program. SIGTERM ends it at once, unless it is sampling or writing."""
    signal.signal(signal.SIGTERM, _terminate)
    return main()


def _terminate(*_: object) -> None:
    launcher.end_job(Status.TERMINATED)
    os._exit(Status.TERMINATED)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack the signs in a unit
        sys.stdout.reconfigure(errors="backslashreplace")
    args = _parser().parse_args(arguments)
    try:
        if args.command == "check":
            return check.check_install(args.seconds)
        if args.command == "example":
            args.file = example.write(args.kind, args.folder or Path(args.kind))
            _say(f"Wrote {args.file}." + f" Next: rmhmc-fenics run {args.file}" * (not args.run))
            if not args.run:
                return Status.OK
        return _with_library(args)
    except InputError as error:
        _say(f"error: {error}", sys.stderr)
        return Status.BAD_INPUT
    except KeyboardInterrupt:
        if launcher.size() > 1:
            raise  # which ends the other ranks too
        return Status.INTERRUPTED


def _with_library(args: argparse.Namespace) -> int:
    try:
        # The last two are first used after the sampling, when a broken install would be dear.
        for name in ("rmhmc_fenics", "arviz_stats.base", "matplotlib.figure"):
            import_module(name)
    except ImportError as error:
        return _end_job(f"{error}\n`rmhmc-fenics check` says more.")
    if fault := launcher.mismatch():
        _say(f"error: {fault}", sys.stderr)
        return Status.BAD_INSTALL

    from rmhmc_fenics.core.handshake import InstallError, require_same_install
    from rmhmc_fenics_cli import inversion, ranks, results

    try:
        require_same_install(ranks.WORLD)
        if args.command in ("example", "run"):
            return inversion.invert(args.file, args.out, args.draws)
        return results.show(args.command, args.path, args.out)
    except InstallError as error:
        return _end_job(error)


def _end_job(fault: object) -> Status:
    """Tell of a broken install from this rank, and end the others, which may not know of it."""
    place = f" on rank {launcher.rank()} ({platform.node()})" * (launcher.size() > 1)
    print(f"error{place}: {fault}\n", end="", file=sys.stderr, flush=True)
    launcher.end_job(Status.BAD_INSTALL)
    return Status.BAD_INSTALL


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "rmhmc-fenics",
        description=_ABOUT,
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(out=None, draws=None)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    flags = add("example", "write a commented problem, with its mesh and its readings")
    flags.add_argument("folder", nargs="?", type=Path, help="by default named as the kind")
    flags.add_argument("--kind", choices=example.KINDS, default="heat", help="by default heat")
    flags.add_argument("--run", action="store_true", help="and run it")

    flags = add("run", "sample a problem, or resume it, and write its report and exports")
    flags.add_argument("file", type=Path, help="the problem's TOML file")
    flags.add_argument("--out", type=Path, help="by default NAME-results, beside NAME.toml")
    flags.add_argument("--draws", type=int, help="the most per chain, in place of the file's")

    for name, purpose, out in (
        ("summary", "print a stored run's summary", None),
        ("report", "draw a stored run's report", "a .png, .pdf or .svg; by default report.png"),
        ("export", "write a stored run's tables and fields", "a folder; by default exports"),
    ):
        flags = add(name, purpose)
        flags.add_argument("path", type=Path, help="the run, or its folder; it may be in progress")
        if out:
            flags.add_argument("--out", type=Path, help=out)
    flags = add("check", "check the install, and print its versions; under mpirun, its hosts")
    limit = f"the most for a solve on several ranks; by default {check.PATIENCE:g}"
    flags.add_argument("--seconds", type=float, default=check.PATIENCE, help=limit)
    return parser


def _say(text: str, file: TextIO | None = None) -> None:
    if launcher.rank() == 0:
        print(text, file=file, flush=True)
