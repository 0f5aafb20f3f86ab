"""Other people's measurements, downloaded once and checked against their checksums."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pooch

import rmhmc_fenics as rf
from support.common import WORLD, plain_errors, say

GITHUB = "https://raw.githubusercontent.com"


@dataclass(frozen=True)
class Source:
    """A file at one commit of a repository. Without a checksum, the commit alone pins it."""

    repository: str
    commit: str
    path: str
    sha256: str | None = None


def add_flags(flags: argparse.ArgumentParser, **data) -> None:
    flags.add_argument("--data", type=Path, **data)
    flags.add_argument("--mirror", default=GITHUB, help="where to download from, without --data")


def say_intervals(run: rf.Run) -> None:
    """Print those of the scalars."""
    units = run.summary().units
    for name, draws in run.quantities.items():
        low, high = np.quantile(draws, [0.025, 0.975])
        mean = f"{draws.mean():.4g} ± {draws.std():.2g} {units.get(name, '')}".strip()
        say(f"{name:>24} = {mean}, 95% interval {low:.4g} to {high:.4g}")


def download(source: Source, mirror: str = GITHUB) -> Path:
    """The file in the user's cache. Rank 0 alone fetches it."""
    url = f"{mirror.rstrip('/')}/{source.repository}/{source.commit}/{source.path}"
    result: Path | str = ""
    if WORLD.rank == 0:
        try:
            cache = pooch.os_cache("rmhmc-fenics")
            checksum = source.sha256 and f"sha256:{source.sha256}"
            result = Path(pooch.retrieve(url, checksum, path=cache))
        except ValueError:
            result = f"{url} is not the expected file: its checksum differs."
        except OSError as error:
            result = f"Cannot download {url} ({type(error).__name__}). Is there no network?"
    result = WORLD.bcast(result)
    with plain_errors(OSError, advice=" Get the file in another way, and pass it with --data."):
        if isinstance(result, str):
            raise OSError(result)
    return result
