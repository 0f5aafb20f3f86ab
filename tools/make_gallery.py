"""Draw the gallery's pictures that no other page has: make_gallery.py FOLDER [NAME...].

The runs are kept in FOLDER. Measured data are not ours to show, so their demos get simulated ones.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.special import exp1

ROOT = Path(__file__).parents[1]
DATA = ROOT / "demos" / "data"
BRACKET = "--mesh", DATA / "bracket.msh", "--readings", DATA / "bracket.csv", "--root", "root"
WIDTH = 900

# The flags, the picture, and the share of its height that is kept.
DEMOS = {
    "heat": ([], "problem-results/report.png", 0.22),
    "full_rmhmc": (["--chains", 1, "--draws", 300], "posterior.png", 1),
    "measured_rod": (["--data", "rod.csv"], "report.png", 0.74),
    "fin_2d": (["--draws", 400], "fields.png", 1),
    "fin_3d": (["--draws", 400], "fields.png", 1),
    "invert_readings": ([*BRACKET, "--noise-std", 0.005, "--draws", 400], "fields.png", 1),
    "subsurface": (["--draws", 400], "report.png", 0.4),
    "aristoff_bangerth": (["--draws", 1000, "--chains", 1], "report_split.png", 0.375),
    "pumping_test": (
        ["--data", "30.txt", "90.txt", "--noise", "independent", "--chains", 1],
        "independent.png",
        0.74,
    ),
    "advection": (["--chains", 1, "--draws", 200], "fields.png", 1),
    "radiating_plate": (["--chains", 1], "fields.png", 1),
}


def write_simulated_data(folder):
    noise, x = np.random.default_rng(0).standard_normal, np.arange(10, 70, 4)
    rod = 21.29 + 130 * np.cosh(0.06 * (70 - x)) / np.sinh(0.06 * 70) + 0.25 * noise(len(x))
    np.savetxt(folder / "rod.csv", np.c_[x, rod], "%.2f", ",", header="x,T", comments="")
    minutes, transmissivity, storage = np.geomspace(0.5, 800, 30), 450, 2e-4
    for distance in (30, 90):
        theis = exp1(distance**2 * storage / (4 * transmissivity * minutes / 1440))
        heads = -788 / (4 * np.pi * transmissivity) * theis + 0.02 * noise(len(minutes))
        np.savetxt(folder / f"{distance}.txt", np.c_[minutes, heads], "%.4f")


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    write_simulated_data(folder)
    for name in sys.argv[2:] or DEMOS:
        flags, picture, share = DEMOS[name]
        command = [sys.executable, ROOT / "demos" / f"{name}.py", "--out", name, *flags]
        if name == "heat":  # the command's example, for the README
            command = ["rmhmc-fenics", "example", "--run"]
        subprocess.run(list(map(str, command)), cwd=folder, check=True)
        image = Image.open(folder / name / picture).convert("RGB")
        image = image.crop((0, 0, image.width, round(share * image.height)))
        image.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
        image.quantize(255).save(ROOT / "docs" / "pictures" / f"{name}.png", optimize=True)
