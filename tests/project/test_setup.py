"""Importing, the cache of forms, and the order of the package's floors."""

import ast
import os
import re
from graphlib import TopologicalSorter
from itertools import takewhile

import pytest
import ufl
from helpers import ROOT, launch, started, unit_space

from rmhmc_fenics.fem import jit

PACKAGE = ROOT / "rmhmc_fenics"
FLOORS = {"core": 0, "fem": 1, "approximation": 1, "model": 2, "prior": 2, "samplers": 2}
FLOORS |= {"posterior": 3, "files": 3, "runs": 4, "reports": 5, "sampling": 6}
FLOORS |= {"cross_validation": 7}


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


def test_an_install_that_was_cut_off_is_refused_on_import(tmp_path):
    (tmp_path / "rmhmc-install-unfinished").touch()
    program = f"import sys; sys.prefix = {str(tmp_path)!r}; import rmhmc_fenics"
    assert "was cut off, or is still in progress" in launch(1, "-c", program, status=1)
    program = (
        "import importlib.util as u; find = u.find_spec\n"
        "u.find_spec = lambda name: None if name == 'zarr' else find(name)\n"
        "import rmhmc_fenics"
    )
    assert "lacks zarr, perhaps because it was cut off" in launch(1, "-c", program, status=1)


def test_slow_libraries_are_not_loaded_on_import():
    program = "import sys, rmhmc_fenics; print({'arviz', 'matplotlib', 'zarr'} & set(sys.modules))"
    assert launch(1, "-c", program).strip() == "set()"


def test_no_library_hides_our_warnings():
    program = "import warnings, rmhmc_fenics as rf; warnings.warn('heed' * 2, rf.SamplingWarning)"
    assert "SamplingWarning: heedheed" in launch(1, "-c", program)


def imported_by(file):
    """Each module, and each name in it as if that were a module."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for floor in (m.split(".")[1] for m in imported_by(file) if m.startswith("rmhmc_fenics.")):
            assert floor == own or FLOORS[floor] < FLOORS[own], file


def test_no_imports_form_a_circle():
    files = {".".join(f.relative_to(ROOT).with_suffix("").parts): f for f in PACKAGE.rglob("*.py")}
    graph = {name: files.keys() & imported_by(file) for name, file in files.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(files)


def test_the_samplers_know_a_target_and_nothing_below_it():
    floors = "core", "approximation", "samplers"
    for file in (file for floor in floors for file in (PACKAGE / floor).rglob("*.py")):
        for package, floor, *_ in (f"{module}.".split(".") for module in imported_by(file)):
            assert package != "rmhmc_fenics" or floor in floors, file
            assert package not in ("dolfinx", "ufl") or file.name == "startup.py", file


def test_every_numeric_constant_has_its_reason_beside_it():
    """On its own line, above the constants that it is among, or in a docstring below."""
    bare = []
    for file in (*PACKAGE.rglob("*.py"), *(ROOT / "rmhmc_fenics_cli").rglob("*.py")):
        lines = ["", *file.read_text().splitlines(), ""]
        for node in ast.parse(file.read_text()).body:
            if isinstance(node, ast.Assign) and re.fullmatch(
                r"[-+*/(), .e\d]+", ast.unparse(node.value)
            ):
                above = takewhile(str.strip, lines[node.lineno :: -1])
                has_heading = any(line.startswith("#") for line in above)
                is_told = "#" in lines[node.lineno] or lines[node.end_lineno + 1].startswith('"""')
                bare += [] if has_heading or is_told else [f"{file.name}: {lines[node.lineno]}"]
    assert not bare


def test_no_module_gives_one_name_two_values():
    for file in PACKAGE.rglob("*.py"):
        body = ast.parse(file.read_text()).body
        names = [ast.unparse(node.targets[0]) for node in body if isinstance(node, ast.Assign)]
        assert len(names) == len(set(names)), file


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
