"""Jobs on two hosts, which tools/two_hosts makes of network namespaces."""

import json
import os
import shutil
import signal
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
import stored_job
from helpers import ROOT, SELF, TOOLKIT, TWO_HOSTS, launch, slow, started
from killing import JOB, assert_same_bits, ready_ranks, stored_arrays, wait_for_draws

import rmhmc_fenics as rf

COMMAND = "-m", "rmhmc_fenics_cli"
OFI = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp"}
UCX = {"MPIR_CVAR_CH4_NETMOD": "ucx"}
# The install of ./run chooses a network that works, and any other must be told.
WORKING = {} if "conda-forge" in sys.prefix else OFI

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module", autouse=True)
def hosts_can_be_made():
    if MPI.get_vendor()[0] != "MPICH":
        pytest.skip("tools/two_hosts is for MPICH")
    if subprocess.run([TWO_HOSTS, "true"], capture_output=True).returncode:
        pytest.skip("making hosts takes root's rights, and iproute2")


def on_hosts(settings=WORKING, **options):
    return {"two_hosts": True, "env": os.environ | settings} | options


@pytest.mark.parametrize(
    ("per_chain", "draws"), [(2, 40), (1, 200)], ids=["one mesh", "a chain on each"]
)
def test_a_run_that_loses_a_host_resumes_to_one_hosts_draws(per_chain, draws, tmp_path):
    launch(2, JOB, tmp_path / "one", draws, per_chain)
    with started(2, JOB, tmp_path / "two", draws, per_chain, **on_hosts()) as process:
        pids = ready_ranks(process, 2)
        assert len({os.readlink(f"/proc/{pid}/ns/net") for pid in pids}) == 2  # noqa: PTH115
        wait_for_draws(tmp_path / "two")
        os.kill(max(pids), signal.SIGKILL)
        process.communicate(timeout=30)  # which ends only if the other host's rank does
    assert process.returncode and not rf.load(tmp_path / "two", SELF).complete
    launch(2, JOB, tmp_path / "two", draws, per_chain, **on_hosts())
    assert_same_bits(tmp_path / "one", tmp_path / "two")


def test_every_rank_is_told_of_a_folder_that_one_host_cannot_see(tmp_path):
    stored_job.run(tmp_path / "run", 5, SELF)
    launch(2, TOOLKIT / "parallel_job.py", "unseen", tmp_path, **on_hosts())
    for rank in range(2):
        found = json.loads((tmp_path / f"{rank}.json").read_text())
        assert len(found["errors"]) == 6 and found["unchanged"]
        assert all("cannot see the folder" in error for error in found["errors"])
        assert "The host beta cannot see" in found["errors"][0]
        assert found["cached"] > 0 and found["drafts"] == 0


@pytest.mark.parametrize("kind", ["changed", slow("silent")])
def test_hosts_with_different_versions_are_told_so(kind, tmp_path):
    other = tmp_path / "other" / "rmhmc_fenics"
    shutil.copytree(ROOT / "rmhmc_fenics", other)
    # The second stands for a release that does not compare versions.
    change = "# changed\n" if kind == "changed" else "require_same_install = lambda comm: None\n"
    with (other / "core" / "handshake.py").open("a") as file:
        file.write(change)
    (tmp_path / "sitecustomize.py").write_text(
        f"import os, sys\nif os.uname()[1] == 'beta': sys.path.insert(0, {str(other.parent)!r})"
    )
    options = on_hosts(WORKING | {"PYTHONPATH": str(tmp_path)}, status=None)
    said = launch(2, JOB, tmp_path / "run", 5, 1, **options)
    if kind == "changed":
        assert said.count("rank 0 on alpha has rmhmc-fenics") == said.count("rank 1 on beta") == 2
    else:
        assert "Rank 1 does not say which version it runs" in said
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("program", "status"), [((JOB, "-", 5), None), ((*COMMAND, "summary", "none"), 4)]
)
def test_an_install_that_was_cut_off_on_one_host_ends_the_job(program, status, tmp_path):
    (tmp_path / "rmhmc-install-unfinished").touch()
    (tmp_path / "sitecustomize.py").write_text(
        f"import os, sys\nif os.uname()[1] == 'beta': sys.prefix = {str(tmp_path)!r}"
    )
    options = on_hosts(WORKING | {"PYTHONPATH": str(tmp_path)}, status=status, seconds=60)
    assert "on beta was cut off" in launch(2, *program, **options)


def test_check_solves_across_the_hosts():
    assert "2 ranks on 2 hosts solve a PDE" in launch(2, *COMMAND, "check", **on_hosts())


@pytest.mark.skipif(MPI.get_vendor()[1][:2] != (5, 0), reason="the fault is known of MPICH 5.0")
def test_ucx_is_refused_for_one_mesh_with_the_setting_that_helps(tmp_path):
    said = launch(2, JOB, "-", 5, **on_hosts(UCX, status=None, seconds=60))
    assert said.count("Set MPIR_CVAR_CH4_NETMOD=ofi") == 2
    launch(2, JOB, tmp_path / "run", 5, 1, **on_hosts(UCX))  # groups of one rank do not need it
    assert np.isfinite(stored_arrays(tmp_path / "run")["/sample_stats/lp"]).all()
