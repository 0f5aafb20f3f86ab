"""The command's check of an install, and the command of an installed package."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, launch
from walls import (
    COMMAND,
)


class TestCheck:
    def checked(self, status, **settings):
        return launch(1, *COMMAND, "check", status=status, env=os.environ | settings)

    def test_a_missing_compiler_and_complex_petsc(self, tmp_path):
        (tmp_path / "sitecustomize.py").write_text(
            "import importlib, numpy\n"
            "load = importlib.import_module\n"
            "def with_complex_scalars(name, *more):\n"
            "    module = load(name, *more)\n"
            "    if name == 'petsc4py.PETSc': module.ScalarType = numpy.cdouble\n"
            "    return module\n"
            "importlib.import_module = with_complex_scalars\n"
        )
        said = self.checked(4, CC="no-such-cc", PYTHONPATH=str(tmp_path))
        assert "no C compiler 'no-such-cc'" in said and "complex128 scalars" in said

    def test_a_second_mpi_library(self, tmp_path):
        other = tmp_path / "libmpi.so.99"
        subprocess.run(["gcc", "-shared", "-xc", os.devnull, "-o", other], check=True)
        assert re.search(f"Mismatched MPI .*{other}", self.checked(4, LD_PRELOAD=str(other)))

    def test_the_launcher_of_another_mpi(self, tmp_path):
        (tmp_path / "mpirun").write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
        (tmp_path / "mpirun").chmod(0o755)
        said = self.checked(4, PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
        assert "is solved rightly" in said and "FAULT: The launcher belongs to another MPI" in said

    @pytest.mark.parallel
    def test_a_sound_install_under_its_launcher(self):
        said = launch(2, *COMMAND, "check")
        assert said.count("The install works") == 1 and "dolfinx 0." in said
        assert "2 ranks on 1 host solve a PDE together" in said

    @pytest.mark.parallel
    def test_ranks_that_hang_are_given_up_with_the_setting_that_helps(self, tmp_path):
        (tmp_path / "sitecustomize.py").write_text(
            "import os, sys, time\n"
            "ranks = [os.environ.get(name) for name in ('PMI_RANK', 'OMPI_COMM_WORLD_RANK')]\n"
            "if 'ranks' in sys.orig_argv and '1' in ranks: time.sleep(100)\n"
        )
        settings = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "status": 4, "seconds": 90}
        said = launch(2, *COMMAND, "check", "--seconds", 3, **settings)
        assert re.search("FAULT: Could not .* in 3 s.*MPIR_CVAR_CH4_NETMOD=ofi", said)


@pytest.mark.slow
def test_the_installed_package_has_the_command_and_its_examples(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "tests", "results"))
    pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"
    subprocess.run([*pip, "--target", site, source], check=True)
    call = site / "bin" / "rmhmc-fenics", "example", "--run"
    subprocess.run(call, check=True, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    assert (tmp_path / "heat" / "problem-results" / "report.png").exists()
