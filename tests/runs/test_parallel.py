"""Real runs on several ranks, each within a time limit, against one rank."""

import functools
import json
import os

import numpy as np
import parallel_job
import pytest
from helpers import SELF, TOOLKIT, launch, slow, unit_fin
from pde_kinds import KINDS

import rmhmc_fenics as rf

pytestmark = pytest.mark.parallel
JOB = TOOLKIT / "parallel_job.py"


def on_ranks(ranks, name, folder, **options):
    launch(ranks, JOB, name, folder, **options)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(ranks)]


def assert_all_equal(results, expected, tolerance):
    for result in results:
        assert result.keys() == expected.keys()
        for name in expected:
            np.testing.assert_allclose(result[name], expected[name], 0, tolerance, err_msg=name)


@functools.cache
def serial_chains():
    return parallel_job.chains(SELF)


@pytest.mark.parametrize("ranks", [2, slow(3), slow(8)])
def test_the_same_seed_gives_the_same_chain(ranks, tmp_path):
    assert_all_equal(on_ranks(ranks, "chains", tmp_path, seconds=900), serial_chains(), 1e-6)


@pytest.mark.parametrize("ranks", [2, slow(3)])
def test_hyperparameters_and_guides_give_the_same_chain(ranks, tmp_path):
    assert_all_equal(on_ranks(ranks, "error_bars", tmp_path), parallel_job.error_bars(SELF), 1e-4)


def test_every_kind_of_pde_on_two_ranks(tmp_path):
    assert_all_equal(on_ranks(2, "kinds", tmp_path), parallel_job.kinds(SELF), 1e-8)


@pytest.mark.parametrize("ranks", [slow(3), slow(8)])
def test_chains_side_by_side_equal_chains_in_turn(ranks, tmp_path):
    expected = parallel_job.groups(SELF, tmp_path)
    assert_all_equal(on_ranks(ranks, "groups", tmp_path), expected, 1e-6)


@pytest.mark.parametrize("ranks", [2, slow(8)])
def test_loose_solves_give_nearly_the_same_chain(ranks, tmp_path):
    expected = parallel_job.loose(SELF, tmp_path)
    assert_all_equal(on_ranks(ranks, "loose", tmp_path, seconds=900), expected, 0.02)


def test_a_stored_run_repeats_bit_for_bit_where_mumps_would_not(tmp_path):
    assert on_ranks(2, "repeats", tmp_path)[0] == ["redundant", "mumps"]


def test_a_petsc_with_no_external_package_gives_the_same(tmp_path):
    problems = {"saddle": KINDS["darcy"](SELF), "large": unit_fin(2, 75)}
    expected = {name: rf.find_map(one).misfit for name, one in problems.items()}
    assert_all_equal(on_ranks(2, "without_mumps", tmp_path), expected, 1e-5)


def test_a_failed_solve_leaves_no_trace_in_the_next(tmp_path):
    assert len(set(on_ranks(2, "recovery", tmp_path)[0])) == 1


def test_errors_reach_every_rank_and_blas_has_one_thread(tmp_path):
    unset = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    assert on_ranks(2, "errors", tmp_path, env=unset) == [{"threads": 1}] * 2


def test_an_uncaught_error_on_one_rank_ends_the_job(tmp_path):
    assert "rank 1 alone has failed" in launch(2, JOB, "crash", tmp_path, status=None, seconds=60)
