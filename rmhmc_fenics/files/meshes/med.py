"""Salome's .med files. meshio would drop their groups' names."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rmhmc_fenics.files.meshes.raw import Members, RawMesh
from rmhmc_fenics.files.text import decoded

_KINDS = {"PO1": "vertex", "SE2": "line", "TR3": "triangle", "QU4": "quad", "TE4": "tetra"}
_KINDS["HE8"] = "hexahedron"
_NAME_LENGTH = 80  # bytes, as the format has it


def read_med(path: Path) -> RawMesh:
    """An element has one family, whose number is a tag too, and a family lists its groups."""
    with h5py.File(path, "r") as file:
        name = _sole(file["ENS_MAA"], "meshes")
        mesh = file["ENS_MAA"][name]
        if mesh.attrs.get("REP", 0):
            raise ValueError("its coordinates are not Cartesian")
        step = mesh if "NOE" in mesh else mesh[_sole(mesh, "steps in time")]
        families = step["FAS"] if "FAS" in step else file.get(f"FAS/{name}", {})
        raw = RawMesh(step["NOE/COO"][()].reshape(mesh.attrs["ESP"], -1).T)
        for code, block in step["MAI"].items():
            if code not in _KINDS:
                raise ValueError(
                    f"it has elements of type {code}, and only first-order ones are read"
                )
            nodes = block["NOD"][()].reshape(-1, block["NOD"].attrs["NBR"]).T.astype(np.int64) - 1
            raw.add(_KINDS[code], nodes, tags=block["FAM"][()] if "FAM" in block else None)
        groups = _groups(families.get("ELEME", {}), raw.blocks)
        nodes = np.arange(len(raw.points))[:, None]
        of_nodes = [("vertex", nodes, step["NOE/FAM"][()] if "FAM" in step["NOE"] else None)]
        for group, members in _groups(families.get("NOEUD", {}), of_nodes).items():
            groups.setdefault(group, []).extend(members)
    for tag, (group, members) in enumerate(sorted(groups.items()), raw.free_tag()):
        raw.add_group(group, members, tag)
    return raw


def _sole(folder: Any, what: str) -> str:
    if len(folder) != 1:
        raise ValueError(f"it has {len(folder)} {what}, {list(folder)}. Save one alone")
    return next(iter(folder))


def _groups(families: Any, blocks: list) -> dict[str, Members]:
    groups: dict[str, Members] = {}
    for family in families.values():
        names = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        for first in range(0, len(names), _NAME_LENGTH):
            name = decoded(names[first : first + _NAME_LENGTH].partition(b"\0")[0]).strip()
            groups.setdefault(name, []).extend(
                (kind, nodes[tags == family.attrs["NUM"]])
                for kind, nodes, tags in blocks
                if tags is not None
            )
    return groups
