"""Install what an environment with DOLFINx lacks, holding all that it has at its version."""

import subprocess
import sys
import tempfile
import tomllib
from importlib import metadata
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
installed = {
    d.name.lower().replace("_", "-"): d.version for d in metadata.distributions() if d.name
}
extras = project["optional-dependencies"]
wanted = project["dependencies"] + extras["demos"] + extras["dev"] + extras["docs"]
missing = [requirement for requirement in wanted if requirement.split(">=")[0] not in installed]

if missing:
    print(f"run: adding {', '.join(missing)} to {sys.prefix}", flush=True)
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as pins:
        pins.writelines(f"{name}=={version}\n" for name, version in installed.items())
        pins.flush()
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--constraint", pins.name]
        if subprocess.run([*pip, *missing], check=False).returncode:
            sys.exit(
                "run: these could not be added without changing what is installed. Install them "
                "with this environment's package manager, or deactivate it to get a new one."
            )
