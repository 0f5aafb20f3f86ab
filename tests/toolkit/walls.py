"""A problem's file for the command: a wall of two layers, which has closed forms."""

import numpy as np
from helpers import SELF

from rmhmc_fenics_cli.main import main
from rmhmc_fenics_cli.problem.model import SECTIONS, Model
from rmhmc_fenics_cli.problem.table import read_toml

COMMAND = "-m", "rmhmc_fenics_cli"
NODES = np.linspace(0, 0.2, 9)
WALL = """
[mesh]
file = "wall.msh"
[readings]
file = "readings.csv"
noise_std = 0.5
[equation]
conductivity = 0.8
[regions."mineral wool"]
conductivity = 0.04
[boundaries.inside]
flux = "q"
[boundaries.outside]
transfer = 25
ambient = 273
[unknowns.q]
unit = "=W/m²"
prior = "normal"
mean = 10
std = 1
[sampling]
min_ess = 200
"""
# Per unit of flux, at the two sensors.
RESISTANCES = np.array([0.1 / 0.8, 0]) + 0.1 / 0.04 + 1 / 25
READINGS = np.array([302.0, 299.5])


def write_mesh(file, nodes):
    """Brick, then wool."""
    groups = ['0 1 "inside"', '0 2 "outside"', '1 3 "brick"', '1 4 "mineral wool"', '1 5 "all"']
    cells = len(nodes) - 1
    elements = ["15 2 1 1 1", f"15 2 2 2 {cells + 1}"]
    elements += [
        f"1 2 {tag} 1 {i + 1} {i + 2}" for i in range(cells) for tag in (3 + 2 * i // cells, 5)
    ]
    numbered = {"Nodes": [f"{x} 0 0" for x in nodes], "Elements": elements}
    blocks = {
        name: [f"{i} {row}" for i, row in enumerate(rows, 1)] for name, rows in numbered.items()
    }
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    for name, rows in ({"PhysicalNames": groups} | blocks).items():
        text += "\n".join([f"${name}", str(len(rows)), *rows, f"$End{name}\n"])
    file.write_text(text)


def wall(folder, *changes, readings=None):
    write_mesh(folder / "wall.msh", NODES)
    (folder / "readings.csv").write_text(readings or "x,T\n0,{}\n0.1,{}\n".format(*READINGS))
    text = WALL
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    (folder / "wall.toml").write_text(text)
    return folder / "wall.toml"


def command(*arguments):
    return main(list(map(str, arguments)))


def model_of(file):
    return Model(read_toml(file, (*SECTIONS, "sampling")), SELF)


IN_TIME = (
    *(
        "[regions",
        "capacity = 2e3\n[regions",
        "[sampling]",
        "[time]\nunit = 's'\ninitial = 273\n[sampling]",
    ),
    *(
        "transfer = 25\nambient = 273",
        "flux = { times = [0, 40], values = [30, 0], between = 'steps' }",
    ),
)
