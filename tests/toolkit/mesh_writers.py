"""One tagged box, written in each format that is offered, with its parts in any order."""

import itertools
from dataclasses import dataclass

import h5py
import meshio
import numpy as np
from scipy.io import netcdf_file

FACET = {"triangle": "line", "quad": "line", "tetra": "triangle", "hexahedron": "quad"}
TAGS = {"sand": 3, "clay": 5, "left": 7, "top": 8}
ORIGIN = np.array([512345.125, 6543210.0625, 10.0])  # on a map, where seven digits are too few

# The corners of each face, from 1, as the formats' manuals draw them.
ABAQUS_FACES = {"triangle": "12 23 31", "quad": "12 23 34 41", "tetra": "123 142 243 341"}
ABAQUS_FACES["hexahedron"] = "1234 5876 1562 2673 3784 4851"
EXODUS_SIDES = ABAQUS_FACES | {"tetra": "124 234 143 132"}
EXODUS_SIDES["hexahedron"] = "1265 2376 3487 1584 1432 5678"


@dataclass
class Box:
    """3 × 1 (× 1): sand up to x = 1 and clay beyond, with the faces left and top (y = 1)."""

    kind: str
    points: np.ndarray
    groups: list  # of a name, a kind and nodes, in any order; a name may come twice
    random: np.random.Generator

    @classmethod
    def of(cls, kind, seed):
        dim, random = 2 + (kind in ("tetra", "hexahedron")), np.random.default_rng(seed)
        points = np.array(list(itertools.product(range(4), *[range(2)] * (dim - 1))), float)
        points = random.permutation(points)
        ring = [(0, 0), (1, 0), (1, 1), (0, 1)]
        shapes = {"quad": [ring], "triangle": [ring[:3], [ring[0], *ring[2:]]]}
        shapes["hexahedron"] = [[(*corner, z) for z in (0, 1) for corner in ring]]
        paths = itertools.permutations(np.eye(3))
        shapes["tetra"] = [np.cumsum([[0, 0, 0], *path], axis=0) for path in paths]
        places = [np.add(shape, np.eye(dim)[0] * x) for x in range(3) for shape in shapes[kind]]
        cells = (np.array(places)[:, :, None] == points).all(axis=3).argmax(axis=2)
        box = cls(kind, points, [], random)
        faces = np.array([face for cell in cells for face in box.faces(cell, ABAQUS_FACES)])
        first, second, third = np.split(cells, 3)
        groups = [("sand", kind, first), ("clay", kind, second), ("clay", kind, third)]
        for name, axis, place in (("left", 0, 0), ("top", 1, 1)):
            groups.append((name, FACET[kind], faces[(points[faces, axis] == place).all(axis=1)]))
        box.groups = [groups[index] for index in random.permutation(len(groups))]
        box.points = points + ORIGIN[:dim]
        return box

    def faces(self, cell, table):
        return [cell[[int(corner) - 1 for corner in face]] for face in table[self.kind].split()]

    def cell_blocks(self):
        return [(name, nodes) for name, kind, nodes in self.groups if kind == self.kind]

    def sides(self, table):
        """For each group of facets, the cell's number and the side's, both from 1."""
        cells = np.vstack([nodes for _, nodes in self.cell_blocks()])
        places = {
            frozenset(face): (number, side)
            for number, cell in enumerate(cells, 1)
            for side, face in enumerate(self.faces(cell, table), 1)
        }
        of_facets = (group for group in self.groups if group[1] != self.kind)
        return {name: [places[frozenset(one)] for one in nodes] for name, _, nodes in of_facets}

    def for_meshio(self, *arrays):
        tags = [np.full(len(nodes), TAGS[name]) for name, _, nodes in self.groups]
        points = np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))
        return meshio.Mesh(
            points, [group[1:] for group in self.groups], cell_data=dict.fromkeys(arrays, tags)
        )


def rows(table, between=" "):
    return "".join(between.join(map(str, row)) + "\n" for row in table)


def by_meshio(array, **options):
    return lambda box, path: box.for_meshio(array).write(path, **options)


def medit_of_version_1(box, path):
    box.for_meshio("medit:ref").write(path)
    path.write_text(path.read_text().replace("MeshVersionFormatted 2", "MeshVersionFormatted 1"))


def gmsh(box, path):
    codes = {"line": 1, "triangle": 2, "quad": 3, "tetra": 4, "hexahedron": 5}
    dim, labels = box.points.shape[1], 10 + 3 * box.random.permutation(len(box.points))
    names = {(dim - (kind != box.kind), TAGS[name], f'"{name}"') for name, kind, _ in box.groups}
    nodes = [(n, *x, *[0] * (3 - dim)) for n, x in zip(labels, box.points, strict=True)]
    elements = [(codes[k], 2, TAGS[n], 1, *labels[one]) for n, k, own in box.groups for one in own]
    elements = [(number, *one) for number, one in enumerate(elements, 1)]
    sections = {"PhysicalNames": sorted(names), "Nodes": nodes, "Elements": elements}
    text = "".join(f"${name}\n{len(t)}\n{rows(t)}$End{name}\n" for name, t in sections.items())
    path.write_text(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{text}")


def abaqus(box, path):
    """A part that is built at the origin, a quarter turn back, and placed by its instance."""
    types = {"triangle": "DC2D3", "quad": "CPS4R", "tetra": "DC3D4", "hexahedron": "dc3d8"}
    dim, labels = box.points.shape[1], 5 + 2 * box.random.permutation(len(box.points))
    local = (box.points - ORIGIN[:dim])[:, [1, 0, 2][:dim]] * [1, -1, 1][:dim]
    nodes = [(label, *x) for label, x in zip(labels, local, strict=True)]
    path.with_name("nodes.txt").write_text(rows(nodes[3:], ", "))
    text = f"*Part, name=Box\n*Node\n{rows(nodes[:3], ',')}** more\n*Include, input=nodes.txt\n"
    sets, first = [], 1
    for index, (name, cells) in enumerate(box.cell_blocks()):
        last, way = first + len(cells) - 1, box.random.integers(3)
        own = {0: name, 1: f"block{index}", 2: "other"}[way]
        text += f"*ELEMENT, TYPE={types[box.kind]},\n ELSET={own}\n"
        text += rows(((first + n, *labels[cell]) for n, cell in enumerate(cells)), ", ")
        sets += [f"*Elset, elset={name}\nBLOCK{index},\n"] * int(way == 1)
        sets += [f"*Elset, elset={name}, generate\n{first}, {last}, 1\n"] * int(way == 2)
        first = last + 1
    shift = np.r_[ORIGIN[:dim], 0][:3]
    text += "".join(box.random.permutation(sets)) + "*End Part\n*Assembly, name=A\n"
    text += "*Instance, name=Box-1, part=BOX\n"
    text += rows([shift, [*shift, *(shift + np.eye(3)[2]), 90]], ",") + "*End Instance\n"
    for name, sides in box.sides(ABAQUS_FACES).items():
        for number, (cell, _) in enumerate(sides):
            text += f"*Elset, elset=_{name}{number}, internal, instance=Box-1\n{cell},\n"
        text += f"*Surface, type=ELEMENT, name={name}\n"
        text += rows(((f"_{name}{n}", f"S{side}") for n, (_, side) in enumerate(sides)), ", ")
    path.write_text(f"{text}*End Assembly\n*Step\n*Node Output\nNT\n*End Step\n")


def med(box, path):
    """Each group is two families, and each family is in the group "all" too."""
    merged = {}
    for index, (_, kind, nodes) in enumerate(box.groups, 1):
        merged.setdefault(kind, []).append((nodes, np.full(len(nodes), -index)))
    blocks = {
        kind: list(map(np.concatenate, zip(*own, strict=True))) for kind, own in merged.items()
    }
    tags = {"cell_tags": [tags for _, tags in blocks.values()]}
    mesh = meshio.Mesh(box.points, [(k, nodes) for k, (nodes, _) in blocks.items()], cell_data=tags)
    mesh.cell_tags = {-n: ["all", group[0]] for n, group in enumerate(box.groups, 1)}
    mesh.write(path)


def exodus(box, path, hdf5=False):
    arrays, types = dict(zip(("coordx", "coordy", "coordz"), box.points.T, strict=False)), {}
    names = {"eb": [name for name, _ in box.cell_blocks()], "ss": list(box.sides(EXODUS_SIDES))}
    for number, (_, cells) in enumerate(box.cell_blocks(), 1):
        arrays[f"connect{number}"] = cells + 1
        types[f"connect{number}"] = f"{box.kind[:3].upper()}{cells.shape[1]}".encode()
    for number, sides in enumerate(box.sides(EXODUS_SIDES).values(), 1):
        arrays[f"elem_ss{number}"], arrays[f"side_ss{number}"] = np.transpose(sides)
    for kind, own in names.items():
        arrays[f"{kind}_prop1"] = np.arange(len(own)) * 10 + 10
        arrays[f"{kind}_names"] = np.array(own, "S33").view("S1").reshape(-1, 33)
    with (h5py.File if hdf5 else netcdf_file)(path, "w") as file:
        for name in box.random.permutation(list(arrays)).tolist():
            array = arrays[name].astype("i4") if arrays[name].dtype.kind == "i" else arrays[name]
            if hdf5:
                stored = file.create_dataset(name, data=array).attrs
                stored["elem_type"] = np.bytes_(types.get(name, b""))
                continue
            axes = [f"{name}_{axis}" for axis in range(array.ndim)]
            for axis, size in zip(axes, array.shape, strict=True):
                file.createDimension(axis, size)
            stored = file.createVariable(name, array.dtype, axes)
            stored[:], stored.elem_type = array, types.get(name, b"none")


def nastran(box, path):
    cards = {"line": "CROD", "triangle": "CTRIA3", "quad": "CQUAD4", "tetra": "CTETRA"}
    points = box.for_meshio().points
    text = rows((("GRID", n, "", *x) for n, x in enumerate(points, 1)), ",")
    elements = ((name, kind, one) for name, kind, nodes in box.groups for one in nodes)
    for number, (name, kind, nodes) in enumerate(elements, 1):
        fields = [cards.get(kind, "CHEXA"), number, TAGS[name], *(nodes + 1)]
        text += rows(
            [fields] if len(fields) < 10 else [[*fields[:9], "+"], ["+", *fields[9:]]], ","
        )
    path.write_text(f"BEGIN BULK\n{text}ENDDATA\n")


def su2(box, path):
    """Its cells have no groups."""
    codes = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}
    cells = [(codes[box.kind], *cell) for _, nodes in box.cell_blocks() for cell in nodes]
    text = f"NDIME= {box.points.shape[1]}\nNELEM= {len(cells)}\n{rows(cells)}"
    text += f"NPOIN= {len(box.points)}\n{rows(box.points)}NMARK= 2\n"
    for name, kind, nodes in (group for group in box.groups if group[1] != box.kind):
        text += f"MARKER_TAG= {name}\nMARKER_ELEMS= {len(nodes)}\n"
        text += rows((codes[kind], *one) for one in nodes)
    path.write_text(text)


def dolfin(box, path):
    dim, cells = box.points.shape[1], np.sort(np.vstack([n for _, n in box.cell_blocks()]), axis=1)
    meshio.Mesh(box.points, [(box.kind, cells)]).write(path)
    places = {frozenset(cell): (number, 0) for number, cell in enumerate(cells)}
    for number, cell in enumerate(cells):
        places |= {frozenset(np.delete(cell, i)): (number, i) for i in range(dim + 1)}
    for region, kind in (("physical", box.kind), ("facet", FACET[box.kind])):
        values = "".join(
            '<value cell_index="{}" local_entity="{}" value="{}"/>'.format(
                *places[frozenset(one)], TAGS[name]
            )
            for name, own, nodes in box.groups
            for one in nodes[: len(nodes) * (own == kind)]
        )
        path.with_name(f"{path.stem}_{region}_region.xml").write_text(
            f'<dolfin><mesh_value_collection dim="{dim - (region == "facet")}">{values}'
            "</mesh_value_collection></dolfin>"
        )


# The file's name, its writer, and whether its groups have names.
FORMATS = {
    "box.msh": (gmsh, True),
    "box.inp": (abaqus, True),
    "box.med": (med, True),
    "box.exo": (exodus, True),
    "hdf5.e": (lambda box, path: exodus(box, path, hdf5=True), True),
    "box.su2": (su2, True),
    "box.xml": (dolfin, False),
    "box.bdf": (nastran, False),
    "box.xdmf": (by_meshio("tags"), False),
    "box.vtu": (by_meshio("material"), False),
    "box.vtk": (by_meshio("CellEntityIds"), False),
    "old.vtk": (by_meshio("region", file_format="vtk42", binary=False), False),
    "box.mesh": (medit_of_version_1, False),
    "box.meshb": (by_meshio("medit:ref"), False),
}
