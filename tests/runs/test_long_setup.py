"""A long set-up: its progress, its pieces on disk, and its memory."""

import shutil
import signal
from contextlib import nullcontext

import numpy as np
import pytest
from guide_cases import warm_rod
from helpers import SELF, as_if_large, is_sheared, sample, unit_fin
from killing import assert_same_bits
from parallel_job import mirrored
from pde_kinds import KINDS, POINTS

import rmhmc_fenics as rf
from rmhmc_fenics.approximation import set_up
from rmhmc_fenics.core import layout
from rmhmc_fenics.runs import memory_need, progress
from rmhmc_fenics.runs.disk.store import DiskStore

CALL = {"draws": 3, "warmup": 20, "checkpoint_seconds": 0}


def after_piece(monkeypatch, ending, action):
    save = DiskStore.save_piece

    def save_and_act(store, name, state):
        save(store, name, state)
        if name.endswith(ending):
            action()

    monkeypatch.setattr(DiskStore, "save_piece", save_and_act)


def crash():
    raise ZeroDivisionError


@pytest.mark.parametrize(
    ("make", "context", "endings"),
    [
        (lambda: unit_fin(2, 12), as_if_large, ["MAP point", "2 for other modes", "5", "test 3"]),
        (lambda: mirrored(SELF), nullcontext, ["modes, MAP point", "modes, nonlinearity"]),
        (lambda: KINDS["aquifer"](SELF), nullcontext, ["metric"]),
        (lambda: KINDS["loggers"](SELF), nullcontext, ["MAP point", "marginal"]),
        (lambda: warm_rod(SELF), nullcontext, ["steps in time", "errors of the guides", "surface"]),
    ],
    ids=["multigrid", "two modes", "inferred noise", "inferred prior", "guides"],
)
def test_a_broken_set_up_goes_on_from_its_pieces(make, context, endings, tmp_path, monkeypatch):
    with context():
        whole = sample(make(), path=tmp_path / "whole", **CALL)
        for ending in endings:
            with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
                after_piece(patch, ending, crash)
                sample(make(), path=tmp_path / "parts", **CALL)
        before = (posterior := make()).pde_solves
        parts = sample(posterior, path=tmp_path / "parts", **CALL)
    assert_same_bits(tmp_path / "whole", tmp_path / "parts")
    assert parts.pde_solves == whole.pde_solves
    saved = sum(whole.pde_solves.values()) - (posterior.pde_solves - before)
    assert saved > 10
    assert not (tmp_path / "parts" / "checkpoints" / "setup-pieces").exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_set_up_and_a_damaged_piece_is_made_anew(number, tmp_path, monkeypatch):
    fin, path = unit_fin(2, 4), tmp_path / "run"
    with monkeypatch.context() as patch:
        after_piece(patch, "metric", lambda: signal.raise_signal(number))
        with (
            pytest.warns(match="unfinished")
            if number == signal.SIGINT
            else pytest.raises(SystemExit)
        ):
            assert sample(fin, path=path, **CALL).draws == 0
    assert not (path / "checkpoints" / "setup").exists()
    assert "unfinished" in str(rf.load(path).summary())
    pieces = path / "checkpoints" / "setup-pieces"
    shutil.copy(pieces / "metric" / "manifest.json", pieces / "metric" / "0-0-0.npz")
    found, expected = sample(fin, path=path, **CALL), sample(fin, **CALL)
    np.testing.assert_allclose(found.at(POINTS), expected.at(POINTS), atol=1e-12)


def test_a_signal_saves_the_pieces_that_were_not_yet_due(tmp_path, monkeypatch):
    def signalled(*_):
        signal.raise_signal(signal.SIGTERM)
        return np.zeros(1)

    monkeypatch.setattr(set_up, "nonlinearity_left", signalled)
    with pytest.raises(SystemExit):
        sample(unit_fin(2, 4), path=tmp_path / "run", checkpoint_seconds=3600)
    saved = {folder.name for folder in tmp_path.glob("run/checkpoints/setup-pieces/*")}
    assert saved == {"MAP-point", "metric", "nonlinearity"}


def test_a_long_set_up_says_where_it_is(monkeypatch, capsys):
    sample(fin := unit_fin(2, 4), rf.SplitHMC(), 1, 0, progress=True)
    assert "set-up" not in capsys.readouterr().err
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 0.0)
    monkeypatch.setattr(progress, "_LONGEST_SILENCE_IN_SETUP", 0.0)
    sample(fin, rf.SplitHMC(), 1, 0, progress=True)
    shown = capsys.readouterr().err
    assert all(f"set-up, {piece}" in shown for piece in ("MAP point", "metric", "shear"))


def test_batches_of_rows_change_no_draw(monkeypatch):
    fin = unit_fin(2, 8)
    assert is_sheared(fin)
    whole = sample(fin, None, 5, 10).at(POINTS)
    monkeypatch.setattr(layout, "_NUMBERS_AT_ONCE", 1)
    monkeypatch.setattr(layout, "_COLUMNS_AT_ONCE", 7)
    np.testing.assert_allclose(sample(fin, None, 5, 10).at(POINTS), whole, atol=1e-7)


@pytest.mark.parametrize(("modes", "searches"), [(True, 4), ("thorough", 16)])
def test_a_large_problem_makes_few_searches_for_modes_unless_asked(modes, searches):
    with as_if_large():
        run = sample(unit_fin(2, 8), rf.AutoHMC(modes=modes), 1, 60)
    assert f"{searches} searches for further modes found none" in str(run.summary())


def test_a_large_problem_makes_all_searches_once_it_has_two_modes(monkeypatch):
    monkeypatch.setattr("rmhmc_fenics.posterior.whitened._LONG_VECTOR", 0)
    found = sample(mirrored(SELF), None, 1, 100).record.findings.modes
    assert len(found.weights) > 1 and found.searches > 4


def test_draws_that_cannot_fit_are_refused_before_any_search():
    fin = unit_fin(2, 40)
    before = fin.pde_solves
    with pytest.raises(MemoryError, match=r"GB for it: [\d.e+]+ for the draws \(give a `path`"):
        sample(fin, draws=10**8)
    assert fin.pde_solves - before < 5


def test_a_run_that_may_not_fit_is_warned_of(monkeypatch):
    monkeypatch.setattr(memory_need, "_room", lambda held, ranks: held)
    with pytest.warns(rf.SamplingWarning, match="This run needs up to .*straighten=False"):
        assert sample(unit_fin(2, 4), None, 1, 0).complete
