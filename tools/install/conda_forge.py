"""Install the pinned packages of conda-forge into a folder, or renew the pins.

It needs only py-rattler, the conda project's installer, and runs on Python 3.8 and later.
"""

from __future__ import annotations

import argparse
import asyncio
import os
import sys
import tempfile
from pathlib import Path

import rattler

CHANNEL = "conda-forge"
LOCK = Path(__file__).parents[2] / "conda-forge.lock"

# What the pins are solved from. docs/installation.md has the times that chose the BLAS.
WANTED = """
    python=3.13 pip fenics-dolfinx=0.11 slepc4py petsc[build=real*] mpich libblas[build=*openblas]
    arviz>=1.0 h5py matplotlib-base meshio numcodecs>=0.16 openpyxl pandas scipy threadpoolctl tqdm
    xarray zarr>=3.1.2 pooch
    hypothesis ipykernel jupytext mypy nbclient pytest pytest-xdist ruff furo myst-parser sphinx
"""
# The pins suit RHEL 8 and all that is newer, as many clusters still run that.
OLDEST_LINUX = {"__unix": "0", "__linux": "4.18", "__glibc": "2.28"}


def channel() -> rattler.Channel:
    """The channel at its usual address, or at the mirror that conda's own setting names."""
    mirror = os.environ.get("CONDA_CHANNEL_ALIAS")
    return rattler.Channel(CHANNEL, rattler.ChannelConfig(mirror) if mirror else None)


def pinned(lock: Path) -> list[rattler.RepoDataRecord]:
    """The lock's packages. No index is read, so later changes to it cannot alter an install."""
    address, records = channel().base_url.rstrip("/"), []
    for line in lock.read_text().splitlines():
        if line.startswith(f"{CHANNEL}/"):
            path, checksum = line.split()
            _, subdir, file = path.split("/")
            stem = file[: -len(".conda" if file.endswith(".conda") else ".tar.bz2")]
            name, version, build = stem.rsplit("-", 2)
            package = rattler.PackageRecord(
                name, version, build, 0, subdir, sha256=bytes.fromhex(checksum)
            )
            url = f"{address}/{subdir}/{file}"
            records.append(rattler.RepoDataRecord(package, file, url, address))
    return records


async def solved(system: list) -> list[rattler.RepoDataRecord]:
    """The newest packages that satisfy WANTED on this platform."""
    return await rattler.solve([channel()], WANTED.split(), virtual_packages=system)


async def install(prefix: Path, lock: Path) -> None:
    """Fill `prefix`, with unpinned packages if the lock is for another platform."""
    records, platform = pinned(lock), str(rattler.Platform.current())
    if all(record.subdir != platform for record in records):
        print(f"run: {lock.name} has no pins for {platform}, so the newest builds are taken.")
        records = await solved(rattler.VirtualPackage.detect())
    # Downloads lie on the same file system, so they are linked and not copied, and then dropped.
    with tempfile.TemporaryDirectory(dir=prefix) as downloads:
        await rattler.install(records, prefix, downloads, show_progress=False)


async def renew(lock: Path) -> None:
    """Solve WANTED again, and write the result as the lock."""
    system = [
        rattler.GenericVirtualPackage(rattler.PackageName(name), rattler.Version(version), "0")
        for name, version in OLDEST_LINUX.items()
    ]
    records = sorted(await solved(system), key=lambda record: record.file_name)
    lines = ["# channel/platform/name-version-build, and its SHA-256. See docs/architecture.md."]
    lines += [f"{CHANNEL}/{one.subdir}/{one.file_name} {one.sha256.hex()}" for one in records]
    lock.write_text("\n".join(lines) + "\n")


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    job = flags.add_mutually_exclusive_group(required=True)
    job.add_argument("--into", type=Path, help="an existing folder, by its full path")
    job.add_argument("--renew", action="store_true", help="write the lock anew")
    flags.add_argument("--lock", type=Path, default=LOCK)
    args = flags.parse_args()
    if "PIP_CERT" in os.environ:  # a proxy that pip trusts stands before conda-forge too
        os.environ.setdefault("SSL_CERT_FILE", os.environ["PIP_CERT"])
    status = 0
    try:
        asyncio.run(renew(args.lock) if args.renew else install(args.into, args.lock))
    except Exception as error:  # rattler's errors have no common base
        print(f"run: {CHANNEL}: {error}", file=sys.stderr)
        status = 1
    sys.stdout.flush()
    os._exit(status)  # rattler's threads can crash an interpreter that shuts down


if __name__ == "__main__":
    main()
