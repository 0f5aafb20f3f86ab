"""The ./run script, its installer, and the pins that they and the image share."""

import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest
from helpers import ROOT
from packaging.requirements import Requirement

from rmhmc_fenics.core import startup

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_pins_name_no_host_and_satisfy_the_project():
    lines = (ROOT / "conda-forge.lock").read_text().splitlines()[1:]
    pin = r"conda-forge/(?:linux-64|noarch)/([^/]+)-([^-]+)-[^-]+\.(?:conda|tar\.bz2) [0-9a-f]{64}"
    pins = dict(re.fullmatch(pin, line).groups() for line in lines)
    pins["matplotlib"] = pins["matplotlib-base"]
    extras = PROJECT["optional-dependencies"]
    for text in PROJECT["dependencies"] + extras["demos"] + extras["dev"] + extras["docs"]:
        assert pins[Requirement(text).name] in Requirement(text).specifier
    assert {"fenics-dolfinx", "petsc", "slepc4py", "mpich", "gcc"} <= pins.keys()


def test_the_import_looks_for_every_dependency():
    assert set(startup.REQUIRED) == {Requirement(text).name for text in PROJECT["dependencies"]}


class TestRun:
    """On a PATH with the basic tools only, and a stand-in for Python."""

    # It notes each install in ~/installs. ~/conda and ~/wheel hold what that install then does.
    PYTHON = """#!/bin/sh
        work() { echo $1 >> "$HOME/installs"; . "$HOME/$1"; }
        case "$*" in
            *dolfinx*) exit 1 ;;
            *version_info*) [ "$3" -le "$(cat "$HOME/minor")" ] && echo "$0" ;;
            "-m venv"*) mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
            *--require-hashes*requirements.lock) work wheel ;;
            *--into*) mkdir -p "$3/bin" && cp "$0" "$3/bin/python" && work conda ;;
            *getsitepackages*) echo "$HOME" ;;
            which) echo "$0" ;;
        esac
    """

    @pytest.fixture(autouse=True)
    def machine(self, tmp_path):
        self.home = tmp_path
        (tmp_path / "bin").mkdir()
        for tool in ("bash", "dirname", "cat", "cksum", "mkdir", "cp", "rm", "echo", "true"):
            (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
        self.add("bin/uname", "#!/bin/sh\necho Linux x86_64")
        for name in ("run", "requirements.lock", "conda-forge.lock", "pyproject.toml"):
            shutil.copy(ROOT / name, tmp_path)
        shutil.copytree(ROOT / "tools" / "install", tmp_path / "tools" / "install")
        for name, text in {"conda": "", "wheel": "", "installs": "", "minor": "12"}.items():
            self.add(name, text)

    def add(self, name, script):
        (path := self.home / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(script)
        path.chmod(0o755)

    def run(self, *command, **settings):
        settings |= {"PATH": str(self.home / "bin"), "HOME": str(self.home)}
        call = [self.home / "run", *(command or ("python", "which"))]
        done = subprocess.run(call, env=settings, capture_output=True, text=True)
        return done.stdout.replace(f"{self.home}/", "").split("/")[0], done.stderr

    def installs(self):
        return (self.home / "installs").read_text().split()

    def test_an_old_python_is_enough_even_behind_a_broken_shim(self):
        self.add("bin/python3.12", "#!/bin/sh\nexit 127")
        self.add(".pyenv/versions/3.8.1/bin/python", self.PYTHON)
        self.add("minor", "8")
        assert self.run()[0] == ".conda-forge" and self.run() == (".conda-forge", "")
        assert self.installs() == ["conda"]

    def test_it_names_what_is_missing(self):
        assert "no Python 3.8" in self.run()[1]
        assert "no C compiler" in self.run(RMHMC_STACK="wheel")[1]
        assert "no Python 3.12" in self.run(RMHMC_STACK="wheel", CC="true")[1]
        assert "must be conda or wheel" in self.run(RMHMC_STACK="mamba")[1]

    def test_without_conda_forge_it_says_so_and_keeps_to_the_wheel(self):
        self.add("bin/python3", self.PYTHON)
        self.add("conda", "exit 1")
        stack, said = self.run(RMHMC_STACK="conda", CC="true")
        assert not stack and "could not be installed" in said
        stack, said = self.run(CC="true")
        assert stack == ".venv" and "so the wheel is taken" in said
        assert self.run(CC="true") == (".venv", "")
        assert self.installs() == ["conda", "conda", "wheel"]

    def test_an_existing_venv_stays_until_the_setting_chooses(self):
        self.add("bin/python3", self.PYTHON)
        choices = "wheel", "", "conda", "", "wheel"
        stacks = [self.run(RMHMC_STACK=choice, CC="true")[0] for choice in choices]
        assert stacks == [".venv", ".venv", ".conda-forge", ".conda-forge", ".venv"]
        assert self.installs() == ["wheel", "conda"]

    @pytest.mark.parametrize(("stack", "folder"), [("conda", ".conda-forge"), ("wheel", ".venv")])
    def test_an_install_that_was_cut_off_starts_again(self, stack, folder):
        self.add("bin/python3", self.PYTHON)
        self.add(stack, "kill -KILL $$")
        settings = {"CC": "true", "RMHMC_STACK": stack if stack == "wheel" else ""}
        assert not self.run(**settings)[0]
        assert (self.home / folder / startup._UNFINISHED).exists()
        self.add(stack, "")
        used, said = self.run(**settings)
        assert used == folder and "was cut off, so it starts again" in said
        assert not (self.home / folder / startup._UNFINISHED).exists()

    def test_new_pins_are_installed(self):
        self.add("bin/python3", self.PYTHON)
        self.run()
        self.add("conda-forge.lock", "other pins")
        assert self.run()[0] == ".conda-forge" and self.installs() == ["conda", "conda"]

    def test_it_uses_an_active_environment(self):
        self.add("bin/python", f'#!/bin/sh\nexec "{sys.executable}" "$@"')
        shown = "import sys; print(sys.prefix.replace('/', ' '))"
        assert self.run("python", "-c", shown, CC="true") == (
            sys.prefix.replace("/", " ") + "\n",
            "",
        )
        assert not {".venv", ".conda-forge"} & {path.name for path in self.home.iterdir()}


@pytest.mark.slow
def test_a_pinned_build_that_cannot_be_had_is_named(tmp_path):
    shutil.copytree(ROOT / "tools" / "install", tmp_path / "tools" / "install")
    shutil.copy(ROOT / "run", tmp_path)
    (tmp_path / "conda-forge.lock").write_text(f"conda-forge/linux-64/zlib-0.1-0.conda {'0' * 64}")
    settings = os.environ | {"RMHMC_STACK": "conda"}
    done = subprocess.run([tmp_path / "run", "true"], env=settings, capture_output=True, text=True)
    assert done.returncode == 1 and "zlib-0.1-0" in done.stderr
    assert not (tmp_path / ".conda-forge").exists()
