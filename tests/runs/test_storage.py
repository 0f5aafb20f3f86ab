"""Stored runs: resuming, refusing, and surviving damage."""

import errno
import json
import os
import shutil
import tracemalloc

import numpy as np
import pde_kinds
import pytest
import ufl
import xarray as xr
from dolfinx import fem, mesh
from helpers import SELF, TESTS, is_sheared, left_facets, sample, unit_fin, values_at
from killing import assert_same_bits, interrupt_after
from pde_kinds import KINDS

import rmhmc_fenics as rf
from rmhmc_fenics.approximation import peak
from rmhmc_fenics.reports import fields
from rmhmc_fenics.runs.draws import record

POINTS = [[0.0, 0.0], [0.5, 0.25], [1.0, 1.0]]
CALL = {"draws": 20, "warmup": 20, "chains": 2, "seed": 3}


@pytest.fixture(scope="module")
def fin():
    return unit_fin(2, 4)


@pytest.fixture(scope="module")
def original(fin, tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "run"
    sample(fin, path=path, **CALL)
    return path


@pytest.fixture
def stored(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_the_set_up_that_these_tests_store_has_a_shear(fin):
    assert is_sheared(fin)


@pytest.mark.filterwarnings("ignore::rmhmc_fenics.SamplingWarning")
@pytest.mark.parametrize(
    ("problem", "sampler"),
    [
        (lambda: unit_fin(2, 4), rf.SplitHMC()),
        (lambda: KINDS["aquifer"](SELF), rf.AutoHMC(lifted=2)),
        (lambda: unit_fin(2, 12, petsc_options={"pc_type": "gamg"}), rf.SplitHMC()),
        (lambda: KINDS["nonlinear"](SELF), rf.LiftedRMHMC()),
        (lambda: KINDS["regions"](SELF), rf.RMHMC()),
        (lambda: unit_fin(2, 4), rf.PCN(around="prior")),
        (lambda: KINDS["pumping"](SELF), rf.AutoHMC()),
    ],
    ids=[
        "split",
        "partly lifted",
        "multigrid",
        "nonlinear, lifted",
        "regions, dense",
        "no metric",
        "in time",
    ],
)
def test_resuming_and_extending_change_no_bit(problem, sampler, tmp_path, monkeypatch):
    call = {"sampler": sampler, "warmup": 70, "thin": 2}
    whole = sample(problem(), draws=12, path=tmp_path / "whole", **call)
    for transitions in (35, 40):  # in a window of warm-up, then between two kept draws
        interrupt_after(monkeypatch, transitions)
        assert not sample(problem(), draws=6, path=tmp_path / "parts", **call).complete
        monkeypatch.undo()
    monkeypatch.setattr(peak, "minimise", None)  # the MAP point is not sought again
    assert sample(problem(), draws=6, path=tmp_path / "parts", **call).complete
    parts = sample(problem(), draws=12, path=tmp_path / "parts", **call)
    assert_same_bits(tmp_path / "whole", tmp_path / "parts")
    assert parts.pde_solves == whole.pde_solves


def test_a_loaded_run_is_the_run_in_memory(fin, stored):
    memory = sample(fin, **CALL)
    for run in (rf.load(stored), rf.load(stored, space=fin.prior.space)):
        np.testing.assert_allclose(run.at(POINTS), memory.at(POINTS), atol=1e-14)
        for name in ("mean", "std", "map"):
            found, expected = (values_at(getattr(r, name)(), POINTS) for r in (run, memory))
            np.testing.assert_allclose(found, expected, atol=1e-14)
        assert run.summary().table == memory.summary().table
    assert run.mean().function_space is fin.prior.space
    with pytest.raises(rf.StorageError, match="another mesh"):
        rf.load(stored, space=unit_fin(2, 3).prior.space)


@pytest.mark.filterwarnings("error")
def test_xarray_opens_it_and_it_says_what_it_is(stored):
    tree = xr.open_datatree(stored, engine="zarr")
    assert tree["posterior"]["u"].sizes == {"chain": 2, "draw": 20, "dof": 25}
    x = tree["constant_data"]["coordinates"].values.T
    np.testing.assert_allclose(tree["posterior"]["u"], rf.load(stored).at(x), atol=1e-14)
    assert (tree.attrs["format_version"], tree.attrs["settings"]["seed"]) == (2, 3)
    assert {"dolfinx", "rmhmc_fenics"} <= tree.attrs["versions"].keys()


def test_a_run_on_a_submesh(tmp_path):
    square = mesh.create_unit_square(SELF, 4, 4)
    half, *_ = mesh.create_submesh(square, 2, mesh.locate_entities(square, 2, lambda x: x[0] < 0.6))
    V = fem.functionspace(half, ("Lagrange", 1))
    reading = rf.PointObservations([[0.3, 0.3]], [5.0], 0.1)
    posterior = rf.Posterior(rf.thermal_fin(V, left_facets(V)), reading, rf.GaussianPrior(V, 1, 2))
    run = sample(posterior, draws=5, warmup=5, path=tmp_path / "run")
    np.testing.assert_allclose(rf.load(tmp_path / "run").at(POINTS[:2]), run.at(POINTS[:2]))


def test_asking_for_fewer_draws_loses_none(fin, stored):
    assert sample(fin, path=stored, **CALL | {"draws": 5}).at(POINTS).shape == (2, 5, 3)
    assert rf.load(stored).draws == 20


def test_thinning_and_dropping_the_field(fin, tmp_path):
    every = sample(fin, rf.SplitHMC(), draws=30, warmup=10)
    for path in (None, tmp_path / "run"):
        light = sample(
            fin, rf.SplitHMC(), 10, 10, thin=3, keep_field=False, probes=POINTS, path=path
        )
        kept = every.at(POINTS)[:, 2::3]
        np.testing.assert_allclose(light.at(POINTS[::-1]), kept[..., ::-1], atol=1e-14)
        np.testing.assert_allclose(values_at(light.mean(), POINTS), kept[0].mean(axis=0))
        np.testing.assert_allclose(values_at(light.std(), POINTS), kept[0].std(axis=0, ddof=1))
        assert light.acceptance_rate == every.acceptance_rate
        assert light.pde_solves["sampling"] == every.pde_solves["sampling"]
        for needs_field in (lambda run: run.quantile(0.5), lambda run: run.at([[0.1, 0.1]])):
            with pytest.raises(ValueError, match="keep_field=False"):
                needs_field(light)
    assert not (tmp_path / "run" / "posterior" / "u").exists()


def test_statistics_of_a_stored_run_do_not_load_all_of_it(tmp_path, monkeypatch):
    run = sample(unit_fin(2, 40), rf.PCN(0.3), 2000, 0, path=tmp_path / "run")
    whole = 8 * 2000 * 41**2
    expected = run.quantile(0.3).x.array, run.std().x.array
    monkeypatch.setattr(fields, "_NUMBERS_FOR_QUANTILES", 2**18)
    monkeypatch.setattr(record, "_NUMBERS_AT_ONCE", 2**18)
    tracemalloc.start()
    found = run.quantile(0.3).x.array, run.std().x.array
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_allclose(found, expected)
    assert peak < 0.6 * whole


def changed(fin, pde=None, observations=None, **prior):
    settings = {"alpha": 1.0, "s": 2.0, "diffusion": 0.1} | prior
    prior = rf.GaussianPrior(fin.prior.space, **settings)
    return rf.Posterior(pde or fin.pde, observations or fin.observations, prior)


def with_readings(fin, shift=0.0, move=0.0, noise_std=0.02):
    old = fin.observations
    return changed(
        fin, None, rf.PointObservations(old.points * (1 - move), old.values + shift, noise_std)
    )


OTHERS = {
    "mesh or parameter space": lambda fin: (unit_fin(2, 5), {}),
    "data": lambda fin: (with_readings(fin, shift=1e-4), {}),
    "their noise": lambda fin: (with_readings(fin, noise_std=0.0201), {}),
    "where the observations": lambda fin: (with_readings(fin, move=1e-3), {}),
    "prior's covariance": lambda fin: (changed(fin, s=2.001), {}),
    "prior's mean": lambda fin: (changed(fin, mean=1e-3), {}),
    "its PDE": lambda fin: (
        changed(fin, rf.thermal_fin(fin.prior.space, left_facets(fin.prior.space), 1.001)),
        {},
    ),
    "sampler is AutoHMC": lambda fin: (fin, {"sampler": rf.PCN()}),
    "sampler has lifted=None": lambda fin: (fin, {"sampler": rf.AutoHMC(lifted=4)}),
    "seed=3": lambda fin: (fin, {"seed": 4}),
    "warmup=20": lambda fin: (fin, {"warmup": 21}),
    "probes": lambda fin: (fin, {"probes": POINTS}),
    "quantities": lambda fin: (fin, {"quantities": {"heat": lambda w, u: w * ufl.dx}}),
}


@pytest.mark.parametrize("reason", OTHERS)
def test_another_run_is_refused_and_untouched(fin, stored, reason):
    posterior, change = OTHERS[reason](fin)
    before = contents(stored)
    with pytest.raises(rf.StorageError, match=f"another run: .*{reason}"):
        sample(posterior, path=stored, **CALL | {"draws": 40} | change)
    assert contents(stored) == before


def test_what_is_no_run_or_a_newer_one_is_refused_and_untouched(fin, stored, tmp_path):
    thesis = tmp_path / "folder" / "thesis.tex"
    thesis.parent.mkdir()
    thesis.write_text("years of work")
    about = json.loads((stored / ".zattrs").read_text())
    (stored / ".zattrs").write_text(json.dumps(about | {"format_version": 99}))
    before = contents(tmp_path)
    for path, reason in ((thesis, "no run"), (thesis.parent, "no run"), (stored, "newer format")):
        with pytest.raises(rf.StorageError, match=reason):
            sample(fin, path=path, **CALL)
        with pytest.raises(rf.StorageError, match=reason):
            rf.load(path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("pattern", ["manifest.json", "*-1-0.npz", "*-0-shared.npz"])
def test_a_damaged_checkpoint_leaves_the_draws_and_can_be_redone(fin, stored, pattern):
    draws = rf.load(stored).at(POINTS)
    (victim,) = (stored / "checkpoints" / "chain-1").glob(pattern)
    victim.write_bytes(victim.read_bytes()[:-15])
    with pytest.raises(rf.StorageError, match=r"chain-1 is damaged.*delete that folder"):
        sample(fin, path=stored, **CALL | {"draws": 25})
    with pytest.warns(rf.SamplingWarning) if "-1-" not in pattern else np.errstate():
        np.testing.assert_array_equal(rf.load(stored).at(POINTS), draws)
    shutil.rmtree(victim.parent)
    redone = sample(fin, path=stored, **CALL | {"draws": 25})
    np.testing.assert_array_equal(redone.at(POINTS)[:, :20], draws)


@pytest.mark.parametrize("damage", ["a flipped bit", "deleted"])
def test_a_damaged_chunk_is_not_read_as_draws(stored, damage):
    chunk = stored / "posterior" / "u" / "0.0.0"
    data = bytearray(chunk.read_bytes())
    data[len(data) // 2] ^= 1
    chunk.unlink() if damage == "deleted" else chunk.write_bytes(data)
    with pytest.raises(rf.StorageError, match="is damaged"):
        rf.load(stored).mean()


@pytest.mark.parametrize("writes", [3, 45, 70, 80])
def test_a_disk_that_fills_at_any_write_loses_nothing(fin, stored, tmp_path, monkeypatch, writes):
    draws, sync, left = rf.load(stored).at(POINTS), os.fsync, [writes]

    def filling(file):
        left[0] -= 1
        if left[0] < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(file)

    monkeypatch.setattr(os, "fsync", filling)
    with pytest.raises(rf.StorageError, match="No space left"):
        sample(fin, path=stored, checkpoint_seconds=0, **CALL | {"draws": 25})
    monkeypatch.undo()
    np.testing.assert_array_equal(rf.load(stored).at(POINTS)[:, :20], draws)
    for path in (stored, tmp_path / "whole"):
        sample(fin, path=path, **CALL | {"draws": 25})
    assert_same_bits(stored, tmp_path / "whole")


def test_an_error_in_a_quantity_keeps_the_draws_so_far(fin):
    calls = []

    def fragile(w, u):
        calls.append(None)
        return 1 / (12 - len(calls))

    with pytest.raises(ZeroDivisionError) as caught:
        sample(fin, draws=20, warmup=0, quantities={"fragile": fragile}, keep_field=False)
    assert caught.value.run.draws == 10
    expected = sample(fin, draws=10, warmup=0).mean().x.array
    np.testing.assert_allclose(caught.value.run.mean().x.array, expected)


def test_a_run_of_format_1_opens_whole():
    """The folder and these numbers must never change."""
    run = rf.load(TESTS / "data" / "run-format-1.zarr")
    expected = json.loads((TESTS / "data" / "run-format-1.json").read_text())
    assert run.complete and run.pde_solves == expected["pde_solves"]
    np.testing.assert_allclose(run.at(POINTS), expected["at"], atol=1e-13)
    np.testing.assert_allclose(values_at(run.map(), POINTS), expected["map"], atol=1e-13)
    np.testing.assert_allclose(run.quantities["heat"], expected["heat"], atol=1e-13)
    assert run.to_arviz()["log_likelihood"]["readings"].shape == (2, 8, 12)


def test_a_run_of_format_1_can_be_extended(tmp_path):
    path = shutil.copytree(TESTS / "data" / "run-format-1.zarr", tmp_path / "run")
    before = rf.load(path).at(POINTS)
    heat = {"heat": lambda w, u: w * ufl.dx}
    run = sample(unit_fin(2, 4), None, 30, 20, 2, path=path, quantities=heat)
    np.testing.assert_array_equal(run.at(POINTS)[:, :8], before)
    assert run.draws == 30 and run.acceptance_rate > 0.5


@pytest.mark.parametrize(
    ("folder", "kind", "sampler", "scalar", "size"),
    [
        ("run-format-2", "aquifer", rf.SplitHMC(), "rate", 4000),
        ("run-format-2-default", "pumping", None, "gain", 1000),
    ],
)
def test_a_run_of_format_2_opens_whole_and_can_be_extended(
    folder, kind, sampler, scalar, size, tmp_path
):
    """The folder and these numbers must never change."""
    path = shutil.copytree(TESTS / "data" / f"{folder}.zarr", tmp_path / "run")
    expected = json.loads((TESTS / "data" / f"{folder}.json").read_text())
    stored = rf.load(path)
    assert (stored.pde_solves, stored.map(name=scalar)) == (expected["pde_solves"], expected["map"])
    for run in (stored, sample(KINDS[kind](SELF), sampler, 9, 20, path=path)):
        np.testing.assert_allclose(run.at(size * pde_kinds.POINTS)[:, :6], expected["at"], 1e-13)
        assert {name: q[:, :6].tolist() for name, q in run.quantities.items()} == expected[
            "quantities"
        ]
    assert run.draws == 9
