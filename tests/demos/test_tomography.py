"""The tomography demo on a small simulated tank, and on the measured one where that is here."""

import numpy as np
import pytest
import tank_simulation
from helpers import ROOT, launch
from scipy.io import loadmat, savemat
from support.tank import read_recording
from support.tank_images import estimate, score, similarity

MEASURED = ROOT.parent / "shared" / "measured" / "ktc2023"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    tank_simulation.write_files(folder := tmp_path_factory.mktemp("tank"), 2, seed=1, cells=20)
    return folder


def demo(paths, reference, out, *flags, **options):
    script = ROOT / "demos" / "impedance_tomography.py"
    return launch(1, script, *paths, "--reference", reference, "--out", out, *flags, **options)


def scored(result, truth):
    with np.load(result) as found:
        assert found["probabilities"].shape == (3, 256, 256) and found["probabilities"].min() >= 0
        np.testing.assert_allclose(found["probabilities"].sum(axis=0), 1)
        return score(loadmat(truth)["truth"], found["labels"])


def test_quick_results_survive_a_bad_file(files, tmp_path):
    (bad := tmp_path / "bad.mat").write_text("no matrix")
    flags = "--quick", "--cells", 10
    output = demo([bad, files / "data2.mat"], files / "ref.mat", tmp_path, *flags, status=1)
    assert "bad.mat: it is no whole MATLAB file" in output and "Traceback" not in output
    assert "level 2" in output and (tmp_path / "data2.png").exists()
    assert scored(tmp_path / "data2.npz", files / "true2.mat") > 0.7


@pytest.mark.slow
def test_sampled_results(files, tmp_path):
    flags = "--cells", 10, "--draws", 4, "--warmup", 0
    assert "R-hat" in demo([files / "data1.mat"], files / "ref.mat", tmp_path, *flags)
    assert {file.name for file in tmp_path.iterdir()} == {"data1.npz", "data1.png"}
    assert scored(tmp_path / "data1.npz", files / "true1.mat") > 0.7


@pytest.mark.skipif(not MEASURED.exists(), reason="the measured data are not here")
def test_a_measured_target(tmp_path):
    demo([MEASURED / "training" / "data1.mat"], MEASURED / "ref.mat", tmp_path, "--quick")
    assert scored(tmp_path / "data1.npz", MEASURED / "training" / "true1.mat") > 0.87


@pytest.mark.parametrize(
    ("message", "name", "change"),
    [
        ("lacks the variable Uel", "Uel", None),
        ("Uel must be a column of 76 × 31", "Uel", lambda x: x[:-1]),
        ("Uel must be a column", "Uel", lambda x: x.reshape(31, 76)),
        ("Inj must have a row for each", "Inj", np.transpose),
        ("currents in column 1 of Inj do not sum to zero", "Inj", lambda x: x + (x > 0)),
        ("Inj is not the reference's", "Inj", np.negative),
        ("nothing but NaN", "Uel", lambda x: x * np.nan),
        ("Are they in volts", "Uel", lambda x: 1000 * x),
        ("real numbers", "Uel", lambda x: 1j * x),
    ],
)
def test_a_bad_file_gets_its_cause(message, name, change, files, tmp_path):
    found = {key: value for key, value in loadmat(files / "data1.mat").items() if key[0] != "_"}
    spoilt = found.pop(name)
    savemat(tmp_path / "bad.mat", found | ({name: change(spoilt)} if change else {}))
    with pytest.raises(ValueError, match=message):
        read_recording(tmp_path / "bad.mat", read_recording(files / "ref.mat"))


def test_a_faint_phase_is_kept_only_if_most_draws_have_it():
    masks = np.zeros((10, 256, 256), bool)
    for index, mask in enumerate(masks):
        mask[100:140, 20 * index + 20 : 20 * index + 50] = True
    rare = masks[[4] * 10] * (np.arange(10) < 2)[:, None, None]
    shares = masks.mean(axis=0), np.roll(rare.mean(axis=0), 80, axis=0)
    labels = estimate(np.array([1 - sum(shares), *shares]), [masks, np.roll(rare, 80, axis=1)])
    assert max(map(np.max, shares)) == 0.2 and np.unique(labels).tolist() == [0, 1]


def test_the_score_of_uniform_images_and_of_a_sure_posterior():
    ones, truth = np.ones((256, 256), bool), tank_simulation.target(np.random.default_rng(0), 3)
    assert similarity(ones, ~ones) == pytest.approx(1e-4 / (1 + 1e-4))
    assert score(truth, estimate(1.0 * (truth == np.arange(3)[:, None, None]))) == pytest.approx(1)
