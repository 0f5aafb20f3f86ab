"""What the demos share: their flags, and printing from one rank."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import rmhmc_fenics as rf

WORLD = MPI.COMM_WORLD
DATA = Path(__file__).parents[1] / "data"


def whole_number(text: str) -> int:
    """An argument that must be at least 1."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


class HelpWithDefaults(argparse.RawDescriptionHelpFormatter):
    def _get_help_string(self, action: argparse.Action) -> str:
        has_default = action.nargs != 0 and action.default is not None
        return f"{action.help}{' (default: %(default)s)' * has_default}"


def parser(description: str | None, name: str, draws: int | None) -> argparse.ArgumentParser:
    """A parser with the flags that all demos have."""
    flags = argparse.ArgumentParser(description=description, formatter_class=HelpWithDefaults)
    flags.add_argument("--out", type=Path, default=Path("results", name), help="folder for results")
    flags.add_argument("--seed", type=int, default=1, help="of the random numbers")
    flags.add_argument("--draws", type=whole_number, default=draws, help="per chain")
    flags.add_argument("--warmup", type=int, help="transitions discarded, per chain")
    flags.add_argument("--chains", type=whole_number, default=2, help="independent chains")
    return flags


def say(*parts: object) -> None:
    """Print from rank 0."""
    if WORLD.rank == 0:
        print(*parts, flush=True)


@contextmanager
def plain_errors(*kinds: type[Exception], advice: str = "") -> Iterator[None]:
    """End with the message alone. Only for errors that every rank gets."""
    try:
        yield
    except kinds as error:
        sys.exit(f"error: {error}{advice}" if WORLD.rank == 0 else 1)


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """One for all ranks, which is removed at the end."""
    folder = WORLD.bcast(tempfile.mkdtemp(dir=parent) if WORLD.rank == 0 else None)
    try:
        yield Path(folder)
        WORLD.Barrier()
    finally:
        if WORLD.rank == 0:
            shutil.rmtree(folder)


def stored_run(
    posterior: rf.Posterior, sampler, args: argparse.Namespace, name: str, **more
) -> rf.Run:
    """Sample into the results folder, resuming what is there, and print the summary."""
    path = args.out / f"{name}-seed{args.seed}-chains{args.chains}.zarr"
    settings = args.draws, args.warmup, args.chains, args.seed
    with plain_errors(rf.StorageError, advice=" The path is set by --out."):
        run = rf.sample(posterior, sampler, *settings, WORLD, path, warn=False, **more)
    say(run.summary())
    if not run.complete:
        say(f"Stopped. The same command resumes {path}.")
        sys.exit(130)
    return run


def print_table(runs: dict[str, rf.Run], out: Path) -> None:
    """Print one row per run, with its warnings below, and keep a copy."""
    head = ("acceptance", "min ESS", "R-hat", "PDE solves", "solves/ESS", "seconds")
    width = max(map(len, runs))
    lines, notes = [" " * width + "".join(f"{title:>12}" for title in head)], []
    for name, run in runs.items():
        summary = run.summary()
        cells = (
            f"{summary.acceptance_rate:.2f}",
            f"{summary.min_ess:.0f}",
            f"{summary.max_r_hat:.3f}" if run.chains > 1 else "-",
            f"{sum(run.pde_solves.values()):,}",
            f"{run.pde_solves['sampling'] / summary.min_ess:,.0f}",
            f"{sum(run.seconds.values()):.1f}",
        )
        lines.append(f"{name:<{width}}" + "".join(f"{cell:>12}" for cell in cells))
        notes += [f"{name}: {warning}" for warning in summary.warnings]
    text = "\n".join(lines + (["", *notes] if notes else []))
    say(text)
    if WORLD.rank == 0:
        out.mkdir(parents=True, exist_ok=True)
        (out / "table.txt").write_text(text + "\n")


def all_draws(run: rf.Run) -> rf.Run:
    """End the demo if Ctrl-C cut this run short."""
    if not run.complete:
        sys.exit(130)
    return run
