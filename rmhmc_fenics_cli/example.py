"""The problems to start from."""

import os
from importlib import resources
from pathlib import Path

from rmhmc_fenics_cli.status import InputError

KINDS = "heat", "groundwater"


def write(kind: str, folder: Path) -> Path:
    """Copy an example, and return its TOML file. Several ranks may do so at once."""
    source = resources.files("rmhmc_fenics_cli") / "examples" / kind
    contents = {folder / file.name: file.read_bytes() for file in source.iterdir()}
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(
                    f"{path} is there already, and differs. Nothing was changed. Choose another "
                    "folder, or run your own file with `rmhmc-fenics run`."
                )
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            draft = path.with_name(f".{path.name}.{os.urandom(8).hex()}")
            draft.write_bytes(content)
            draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write the example: {error}") from None
    return folder / "problem.toml"
