"""Fuzz one of our parsers: only a ValueError that names the file may come out.

It needs atheris, from PyPI: fuzz.py PARSER [SECONDS]. An input that fails is saved as crash-*.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris
from shared import ROOT

import rmhmc_fenics as rf

sys.path.insert(1, str(ROOT / "tests" / "files"))
with atheris.instrument_imports(include=["rmhmc_fenics_cli"]):
    from rmhmc_fenics_cli.problem.table import read_toml

MESHES = {"abaqus": "box.inp", "gmsh": "box.msh", "xdmf": "box.xdmf", "dolfin": "box.xml"}
MESHES |= {"exodus": "box.exo", "med": "box.med"}
# A table's first byte chooses the arguments that it is read with.
ARGUMENTS = [
    {},
    {"sensors": {"A": 0}},
    {"sensors": {"A": 0, "B": 1}, "start": "2024-05-16", "time_unit": "h"},
    {"sensors": {1: 0}, "no_data": ["NAN", -9999]},
    {"sensors": {2: 0}, "columns": {"time": [0, 1]}, "date_format": "%d/%m/%Y %H:%M"},
    {"columns": ["x", "time", "value"], "decimal": ","},
    {"sensors": {"A": 0}, "columns": {"sensor": 0, "value": 2}, "start": "08:00:00"},
]


def table_seeds() -> list[bytes]:
    import test_loggers
    import test_readings
    import test_readings_in_time as in_time

    cases = test_loggers.EXPORTS, in_time.HOURS, in_time.REFUSED
    texts = [case[0] for kind in cases for case in kind.values()]
    texts += [text for text in test_readings.SAME.values() if isinstance(text, str)]
    return [bytes([way]) + text.encode() for text in texts for way in range(len(ARGUMENTS))]


def mesh_seeds(path: Path) -> list[bytes]:
    from mesh_writers import FORMATS, Box

    seeds = []
    for kind in ("triangle", "tetra"):
        if path.suffix == ".xdmf":
            Box.of(kind, 0).for_meshio("tags").write(path, data_format="XML")
        else:
            FORMATS[path.name][0](Box.of(kind, 0), path)
        seeds.append(path.read_bytes())
    gmsh_4 = (ROOT / "tests" / "data" / "meshes").glob("triangle-4*.msh")
    return seeds + [file.read_bytes() for file in gmsh_4 if path.suffix == ".msh"]


def read(parser: str, path: Path, data: bytes) -> None:
    if parser == "gmsh" and data.lstrip().startswith(b"("):
        return  # that is Fluent's format, which meshio parses
    path.write_bytes(data[parser == "table" :])
    try:
        if parser == "table":
            rf.read_observations(path, 0.1, **ARGUMENTS[sum(data[:1]) % len(ARGUMENTS)])
        elif parser == "toml":
            read_toml(path, None)
        else:
            rf.read_mesh(path)
    except ValueError as error:
        if path.name not in str(error):
            raise


def instrument() -> None:
    """The functions of the readers, which the package has already imported."""
    for name, module in list(sys.modules.items()):
        if name.startswith("rmhmc_fenics.files"):
            own = [one for one in vars(module).values() if getattr(one, "__module__", "") == name]
            members = (m for one in own if isinstance(one, type) for m in vars(one).values())
            for function in (one for one in (*own, *members) if hasattr(one, "__code__")):
                atheris.instrument_func(function)


if __name__ == "__main__":
    parser, seconds = sys.argv[1], int([*sys.argv, 600][2])
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, MESHES.get(parser, f"input.{parser}"))
        examples = (ROOT / "rmhmc_fenics_cli" / "examples").glob("*/problem.toml")
        seeds = mesh_seeds(path) if parser in MESHES else [file.read_bytes() for file in examples]
        (corpus := Path(name, "corpus")).mkdir()
        for number, seed in enumerate(table_seeds() if parser == "table" else seeds):
            (corpus / str(number)).write_bytes(seed)
            read(parser, path, seed)
        instrument()
        flags = f"-max_total_time={seconds}", "-timeout=60", "-rss_limit_mb=4000"
        atheris.Setup([sys.argv[0], *flags, str(corpus)], lambda data: read(parser, path, data))
        atheris.Fuzz()
