"""Importing, the ./run script, and the order of the package's floors."""

import ast
import os
import shutil
import subprocess
import sys

import pytest
import ufl
from helpers import ROOT, launch, started, unit_space

from rmhmc_fenics.fem import jit

PACKAGE = ROOT / "rmhmc_fenics"
FLOORS = {"core": 0, "fem": 1, "model": 2, "prior": 2, "posterior": 3, "files": 3}
FLOORS |= {"samplers": 4, "runs": 5, "reports": 6, "sampling": 7}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("import sys; sys.modules['dolfinx'] = None", "Cannot import dolfinx"),
        (
            "import mpi4py.MPI, dolfinx, numpy, petsc4py.PETSc as P; P.ScalarType = numpy.cdouble",
            "complex128 scalars",
        ),
    ],
    ids=["missing", "complex"],
)
def test_a_wrong_stack_is_explained(damage, message):
    output = launch(1, "-c", f"{damage}; import rmhmc_fenics", status=1)
    assert all(word in output for word in (message, "[binary]", "conda-forge", "Docker"))


def test_slow_libraries_are_not_loaded_on_import():
    program = "import sys, rmhmc_fenics; print({'arviz', 'matplotlib', 'zarr'} & set(sys.modules))"
    assert launch(1, "-c", program).strip() == "set()"


def test_no_library_hides_our_warnings():
    program = "import warnings, rmhmc_fenics as rf; warnings.warn('heed' * 2, rf.SamplingWarning)"
    assert "SamplingWarning: heedheed" in launch(1, "-c", program)


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for floor in (m.split(".")[1] for m in imported_by(file) if m.startswith("rmhmc_fenics.")):
            assert floor == own or FLOORS[floor] < FLOORS[own], file


def test_the_samplers_do_not_reach_dolfinx_or_ufl():
    waiting, seen = list((PACKAGE / "samplers").rglob("*.py")), set()
    while waiting:
        seen.add(file := waiting.pop())
        for module in imported_by(file):
            assert module.split(".")[0] not in ("dolfinx", "ufl"), file
            source = ROOT / f"{module.replace('.', '/')}.py"
            waiting += [source] if source.exists() and source not in seen else []


def test_a_damaged_cache_heals_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_settings", lambda: (tmp_path, {"cffi_extra_compile_args": ["-O0"]}))
    form = 1 * ufl.dx(unit_space(1, 2).mesh)
    jit.compile_form(form)
    for pattern in ("*.so", "*.c", "*.cached", "*.json"):
        (victim,) = tmp_path.glob(f"*/{pattern}")
        victim.unlink()
        victim.touch() if pattern == "*.so" else None
        assert jit.compile_form(form).local_value() == pytest.approx(1)
        assert victim.stat().st_size and len(list(tmp_path.iterdir())) == 1


def test_two_jobs_can_fill_one_cache_at_once(tmp_path):
    program = "import helpers; helpers.rf.GaussianPrior(helpers.unit_space(1, 2), 1, 1)"
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    with started(1, "-c", program, env=environment) as rival:
        launch(1, "-c", program, env=environment)
        assert rival.wait(60) == 0
    assert len(list(tmp_path.glob("fenics/*/*/*.so"))) == 2


class TestRun:
    """On a PATH with the basic tools only, and stand-ins for the Pythons."""

    # Answers the version check, makes a "venv", and fails its first install.
    PYTHON = """#!/bin/sh
        case "$*" in
            *find_spec*) exit 1 ;;
            *version_info*) echo "$0" ;;
            "-m venv"*) mkdir -p "$4/bin" && cp "$0" "$4/bin/python" ;;
            "-m pip"*) echo "$*" >> "$HOME/installs"; [ "$(wc -l < "$HOME/installs")" -gt 1 ] ;;
        esac
    """

    @pytest.fixture
    def run(self, tmp_path):
        (tmp_path / "bin").mkdir()
        for tool in ("bash", "dirname", "cat", "cksum", "mkdir", "cp", "wc", "echo", "true"):
            (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
        self.add(tmp_path / "bin" / "uname", "#!/bin/sh\necho Linux x86_64")
        for name in ("run", "requirements.lock", "pyproject.toml"):
            shutil.copy(ROOT / name, tmp_path)
        shutil.copytree(ROOT / ".ci", tmp_path / ".ci")

        def call(*command, compiler="true"):
            settings = {"PATH": str(tmp_path / "bin"), "HOME": str(tmp_path), "CC": compiler}
            done = subprocess.run(
                [tmp_path / "run", *command], env=settings, capture_output=True, text=True
            )
            return done.returncode, done.stdout + done.stderr

        return call

    @staticmethod
    def add(path, script):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(script)
        path.chmod(0o755)

    def test_it_names_what_is_missing(self, run):
        assert "no C compiler" in run("echo", compiler="")[1]
        assert "no Python 3.12" in run("echo")[1]

    def test_it_passes_a_broken_shim_recovers_and_installs_once(self, run, tmp_path):
        self.add(tmp_path / "bin" / "python3.12", "#!/bin/sh\nexit 127")
        self.add(tmp_path / ".pyenv" / "versions" / "3.12.1" / "bin" / "python", self.PYTHON)
        assert "the install failed" in run("echo", "hello")[1]
        assert run("echo", "hello")[1].startswith("hello\n")
        assert run("echo", "hello") == (0, "hello\n")
        assert (tmp_path / "installs").read_text().count("--require-hashes") == 2

    def test_it_uses_an_active_environment(self, run, tmp_path):
        self.add(tmp_path / "bin" / "python", f'#!/bin/sh\nexec "{sys.executable}" "$@"')
        assert run("python", "-c", "import sys; print(sys.prefix)") == (0, f"{sys.prefix}\n")
        assert not (tmp_path / ".venv").exists()
