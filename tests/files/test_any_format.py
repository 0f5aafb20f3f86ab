"""Every format that is offered gives the right cells, names and places, or a refusal."""

import meshio
import numpy as np
import pytest
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_writers import FACET, FORMATS, ORIGIN, TAGS, Box

import rmhmc_fenics as rf

pytestmark = pytest.mark.filterwarnings("error::rmhmc_fenics.SamplingWarning")


def middles(part, name, codimension=0):
    dim = part.mesh.topology.dim - codimension
    part.mesh.topology.create_connectivity(dim, part.mesh.topology.dim)
    entities = (part.facets if codimension else part.cells)(name)
    return mesh.compute_midpoints(part.mesh, dim, entities)[:, : part.mesh.geometry.dim]


@pytest.mark.parametrize("file", FORMATS)
@settings(max_examples=16)
@given(kind=st.sampled_from(list(FACET)), seed=st.integers(0, 99))
def test_a_known_mesh_in_any_order(file, kind, seed, tmp_path_factory):
    write, has_names = FORMATS[file]
    simplex = {"quad": "triangle", "hexahedron": "tetra"} if file.endswith("xml") else {}
    box, path = Box.of(simplex.get(kind, kind), seed), tmp_path_factory.mktemp("mesh") / file
    write(box, path)
    part, origin = rf.read_mesh(path), ORIGIN[: box.points.shape[1]]
    for name in ("left", "top") if file.endswith("su2") else TAGS:
        own = np.vstack([nodes for group, _, nodes in box.groups if group == name])
        found = middles(part, name if has_names else TAGS[name], name in ("left", "top"))
        expected = box.points[own].mean(axis=1)
        found, expected = (sorted((x - origin).round(6).tolist()) for x in (found, expected))
        assert found == expected


SQUARE = "*Node, nset=all\n1,0.,0.\n2,1.,0.\n3,1.,1.\n4,0.,1.\n"
CELL = "*Element, type=CPS4, elset=plate\n1,1,2,3,4\n"
PART = f"*Part, name=P\n{SQUARE}{CELL}*End Part\n"


def read(folder, text, name="part.inp", **options):
    (folder / name).write_text(text)
    return rf.read_mesh(folder / name, **options)


def test_an_abaqus_set_that_is_named_by_a_number_is_no_node(tmp_path):
    part = read(tmp_path, f"{SQUARE}{CELL}*Nset, nset=3\n1\n*Nset, nset=well\n3\n")
    assert part.points("well").tolist() == [[1, 1]] and part.points("3").tolist() == [[0, 0]]


def test_abaqus_instances_node_sets_and_free_faces(tmp_path):
    instances = "".join(
        f"*Instance, name={n}, part=P\n{x},0,0\n*End Instance\n" for n, x in ("a0", "b5")
    )
    sets = "*Nset, nset=Well, instance=b\n3\n*Surface, name=skin\nb.plate\n"
    part = read(tmp_path, PART + instances + sets)
    assert middles(part, "B.PLATE").tolist() == [[5.5, 0.5]]
    assert part.points("well").tolist() == [[6, 1]]
    assert len(middles(part, "skin", 1)) == 4 and middles(part, "skin", 1)[:, 0].min() == 5
    with pytest.raises(ValueError, match=r"no cells tagged 'plate'.*'a\.plate'"):
        part.cells("plate")
    with pytest.raises(ValueError, match="'Well' is a group of nodes"):
        part.facets("Well")


VTK = "# vtk DataFile Version 5.1\nx\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 double\n"
VTK += (
    "0 0 0 1 0 0 1 1 0 0 1 0\nCELLS 3 7\nOFFSETS vtktypeint64\n0 3 7\nCONNECTIVITY vtktypeint64\n"
)
GRID = "GRID,1,{},0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nCTRIA3,1,1,1,2,3\n"
XDMF = (
    '<Grid><Topology TopologyType="Triangle"><DataItem Dimensions="1 3">0 1 2</DataItem></Topology>'
    '<Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 {} 0 0 1</DataItem></Geometry>'
    '<Attribute Name="{}" Center="Cell"><DataItem Dimensions="1">{}</DataItem></Attribute></Grid>'
)
REFUSED = {
    r"line 1, \*SYSTEM: it makes or moves": (f"*System\n5,0,0\n{SQUARE}{CELL}", "a.inp"),
    r"line 6, \*NGEN: it makes or moves": (f"{SQUARE}*Ngen\n1,4\n{CELL}", "a.inp"),
    "the type CPS8 is none": (SQUARE + CELL.replace("S4", "S8"), "a.inp"),
    "the node 9, which is not given": (SQUARE + CELL.replace(",4\n", ",9\n"), "a.inp"),
    "no element or set is '2'": (f"{SQUARE}{CELL}*Elset, elset=a\n2\n", "a.inp"),
    "a quad has no face 'S5'": (f"{SQUARE}{CELL}*Surface, name=a\nplate, S5\n", "a.inp"),
    "'b.inp' does not exist": ("*Include, input=b.inp\n", "a.inp"),
    "include each other": ("*Include, input=a.inp\n", "a.inp"),
    "one node at two corners": (SQUARE + CELL.replace(",4\n", ",3\n"), "a.inp"),
    "VTK's type 6, which meshio skips": (f"{VTK}0 1 2 0 1 3 2\nCELL_TYPES 2\n5 6\n", "a.vtk"),
    "the card .CTRIA3": (f"BEGIN BULK\n{GRID.format('')}CTRIA3\t2\t1\t1\t2\t3\nENDDATA\n", "a.bdf"),
    "it is cut short": ("(14", "a.msh"),
    "is cut short": ("BEGIN BULK\n", "a.bdf"),
    "several pieces": ("<VTKFile><Piece a='1'/><Piece a='2'/></VTKFile>", "a.vtu"),
    "coordinate system of their own": (f"BEGIN BULK\n{GRID.format(2)}ENDDATA\n", "a.bdf"),
    "the card .INCLUDE": (f"BEGIN BULK\n{GRID.format('')}INCLUDE 'b'\nENDDATA\n", "a.bdf"),
    "grids with different nodes": (
        f"<X>{XDMF.format(1, 'a', 1)}{XDMF.format(2, 'a', 1)}</X>",
        "a.xdmf",
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_be_read_wrongly_is_refused(message, tmp_path):
    with pytest.raises(ValueError, match=f"{REFUSED[message][1]} .*{message}"):
        read(tmp_path, *REFUSED[message])


WARNED = {
    "is axisymmetric": (SQUARE + CELL.replace("CPS", "DCAX"), "a.inp"),
    "1 cell.* fold over themselves": (SQUARE + CELL.replace("3,4\n", "4,3\n"), "a.inp"),
    "not tested here": ("OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n", "a.off"),
    r"taken from 'a', and not from \['b'\]": (
        f"<X>{XDMF.format(1, 'a', 1)}{XDMF.format(1, 'b', 1)}</X>",
        "a.xdmf",
    ),
}


@pytest.mark.parametrize("message", WARNED)
def test_what_is_in_doubt_is_warned_of(message, tmp_path):
    with pytest.warns(rf.SamplingWarning, match=message):
        read(tmp_path, *WARNED[message])


def test_the_array_that_the_user_names_is_used_or_refused(tmp_path):
    grids = f"<X>{XDMF.format(1, 'a', 1)}{XDMF.format(1, 'b', 2)}</X>"
    assert read(tmp_path, grids, "a.xdmf", tags="b").cell_tags.values.tolist() == [2]
    arrays = {"k": [[0.5]], "zone": [[1]]}
    meshio.Mesh(np.eye(3, k=-1), [("triangle", [[0, 1, 2]])], cell_data=arrays).write(
        tmp_path / "a.vtu"
    )
    with pytest.raises(ValueError, match=r"no cell array 'k' of whole numbers, but \['zone'\]"):
        rf.read_mesh(tmp_path / "a.vtu", tags="k")
    with pytest.warns(rf.SamplingWarning, match="tags='k' has no effect"):
        read(tmp_path, SQUARE + CELL, tags="k")
