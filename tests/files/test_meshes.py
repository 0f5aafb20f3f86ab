"""Mesh files. Those in data/meshes were saved by Gmsh, of a box 2 × 1 (× 1).

Its whole boundary is the group 2, "skin", and its side at x = 0 also the group 7, "hot end". Its
cells are in two groups, and one node belongs to no cell.
"""

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from helpers import SELF, TESTS, launch

import rmhmc_fenics as rf

MESHES = TESTS / "data" / "meshes"
BOXES = sorted(MESHES.glob("*-*-*.msh"))


def measures(part, root):
    """The mesh's volume, the root's area, and the integral of x over the root."""
    domain = part.mesh
    tags = mesh.meshtags(domain, domain.topology.dim - 1, part.facets(root), 1)
    ds, x = ufl.ds(domain=domain, subdomain_data=tags)(1), ufl.SpatialCoordinate(domain)[0]
    forms = 1 * ufl.dx(domain), 1 * ds, x * ds
    return [domain.comm.allreduce(fem.assemble_scalar(fem.form(form))) for form in forms]


def check_box(path, comm):
    part = rf.read_mesh(path, comm)
    assert part.mesh.topology.cell_name() == path.name.split("-")[0]
    assert part.mesh.geometry.dim == part.mesh.topology.dim
    for root in ("hot end", 7, "7"):
        assert measures(part, root) == pytest.approx([2, 1, 0])
    assert measures(part, "skin")[1] == pytest.approx({2: 6, 3: 10}[part.mesh.topology.dim])


@pytest.mark.parametrize("path", BOXES, ids=lambda path: path.stem)
def test_gmsh(path):
    check_box(path, SELF)


@pytest.mark.parametrize("path", sorted(MESHES.glob("well*")), ids=lambda path: path.name)
@pytest.mark.filterwarnings("error")
def test_every_version_and_format_gives_the_same_groups(path):
    """A rectangle 2 × 1 with a well, and only its left side tagged."""
    part = rf.read_mesh(path)
    assert measures(part, 7) == pytest.approx([2, 1, 0])
    assert set(part.facet_tags.values) == {7} and set(part.cell_tags.values) == {1}
    assert part.points(9).tolist() == [[1.5, 0.25]]
    if path.suffix == ".msh":
        assert part.points("well") is part.points(9) and part.cells("sand") is part.cells(1)


@pytest.mark.parametrize("ending", ["xdmf", "vtu", "vtk", "mesh"])
def test_what_meshio_converts(ending, tmp_path):
    source = meshio.read(MESHES / "well-2.2.msh")
    data = {"medit:ref" if ending == "mesh" else "tags": source.cell_data["gmsh:physical"]}
    meshio.Mesh(source.points, source.cells, cell_data=data).write(tmp_path / f"part.{ending}")
    part = rf.read_mesh(tmp_path / f"part.{ending}")
    assert measures(part, 7) == pytest.approx([2, 1, 0])
    assert ending == "mesh" or part.points(9).tolist() == [[1.5, 0.25]]


def test_the_tags_among_several_cell_arrays(tmp_path):
    points, cells = [[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]], [[0, 1, 2], [0, 2, 3]]
    arrays = {"T_ref": [[300.0] * 2], "doping": [[1e22] * 2], "zone": [[4, 4]], "layer": [[5, 5]]}
    meshio.Mesh(points, [("triangle", cells)], cell_data=arrays).write(tmp_path / "part.vtu")
    with pytest.warns(rf.SamplingWarning, match=r"taken from 'zone', and not from \['layer'\]"):
        rf.read_mesh(tmp_path / "part.vtu")
    assert len(rf.read_mesh(tmp_path / "part.vtu", tags="layer").cells(5)) == 2


def test_dolfins_xml_with_its_facet_file(tmp_path):
    points = np.array([[0.0, 0], [2, 0], [2, 1], [0, 1]])
    meshio.Mesh(points, [("triangle", [[0, 1, 2], [3, 0, 2]])]).write(tmp_path / "part.xml")
    (tmp_path / "part_facet_region.xml").write_text(
        '<dolfin><mesh_function><mesh_value_collection type="uint" dim="1" size="1">'
        '<value cell_index="1" local_entity="1" value="7"/>'
        "</mesh_value_collection></mesh_function></dolfin>"
    )
    assert measures(rf.read_mesh(tmp_path / "part.xml"), 7) == pytest.approx([2, 1, 0])


@pytest.mark.parametrize(
    ("shift", "touches"), [((1, 0), True), ((1, 0.3), True), ((1.2, 0), False)]
)
def test_pieces_that_touch_without_sharing_nodes(shift, touches, tmp_path, recwarn):
    square, cells = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), np.array([[0, 1, 2], [0, 2, 3]])
    blocks = [("triangle", np.vstack([cells, cells + 4]))]
    meshio.Mesh(1e-6 * np.vstack([square, square + shift]), blocks).write(tmp_path / "two.xdmf")
    rf.read_mesh(tmp_path / "two.xdmf")
    assert any("in pieces" in str(one.message) for one in recwarn) == touches


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.msh").open("wb") as file:
        file.truncate(2**36)
    with pytest.raises(ValueError, match="limit is 2048 MiB"):
        rf.read_mesh(tmp_path / "huge.msh")


@pytest.mark.parallel
def test_gmsh_on_three_ranks():
    program = "import test_meshes as t; [t.check_box(p, None) for p in t.BOXES[::5]]; print('read')"
    said = launch(3, "-c", f"import helpers; {program}", cwd=TESTS / "files")
    assert said.count("read") == 3


@pytest.mark.parallel
def test_a_single_cell_from_a_file_or_a_stored_run_on_two_ranks(tmp_path):
    meshio.Mesh([[0.0, 0, 0], [1, 0, 0]], [("line", [[0, 1]])]).write(tmp_path / "rod.vtu")
    program = (
        "from helpers import *; from paper_two_parameter import CASES, make_posterior\n"
        f"rod, path = rf.read_mesh('{tmp_path}/rod.vtu').mesh, '{tmp_path}/run'\n"
        "assert rod.topology.index_map(1).size_global == 1\n"
        "if rod.comm.rank == 0:\n"
        "    rf.sample(make_posterior(CASES[1]), rf.PCN(0.1), draws=4, path=path, warn=False)\n"
        "rod.comm.barrier()\n"
        "assert rf.load(path, rod.comm).mean().function_space.dofmap.index_map.size_global == 2"
    )
    launch(2, "-c", program, seconds=90)


@pytest.mark.parametrize(("name", "root"), [("saveall", "hot end"), ("unnamed", 8)])
def test_gmsh_with_entities_in_no_group_or_in_two_unnamed_ones(name, root):
    assert measures(rf.read_mesh(MESHES / f"{name}.msh"), root) == pytest.approx([2, 1, 0])


def test_gmsh_saved_on_windows(tmp_path):
    path = tmp_path / "triangle-crlf.MSH"
    text = (MESHES / "triangle-4.1-text.msh").read_bytes()
    path.write_bytes(b"\xef\xbb\xbf" + text.replace(b"\n", b" \r\n"))
    check_box(path, SELF)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx(cell, encoding, tmp_path):
    part = rf.read_mesh(MESHES / f"{cell}-4.1-text.msh")
    root = mesh.meshtags(part.mesh, part.mesh.topology.dim - 1, part.facets(7), 7)
    root.name, part.cell_tags.name = "facets", "cells"
    with io.XDMFFile(SELF, tmp_path / "part.xdmf", "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(part.mesh)
        for tags in (part.cell_tags, root):
            file.write_meshtags(tags, part.mesh.geometry)
    again = rf.read_mesh(tmp_path / "part.xdmf")
    assert measures(again, 7) == pytest.approx([2, 1, 0])
    np.testing.assert_array_equal(again.cell_tags.values, part.cell_tags.values)


def test_xdmf_from_meshio_in_one_file_or_two(tmp_path):
    points = np.array([[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]])
    cells, facets = ("triangle", [[0, 1, 2], [0, 2, 3]]), ("line", [[3, 0]])
    meshio.Mesh(points, [cells, facets], cell_data={"tags": [[1, 1], [7]]}).write(
        tmp_path / "both.xdmf"
    )
    meshio.Mesh(points, [cells]).write(tmp_path / "cells.xdmf")
    meshio.Mesh(points, [facets], cell_data={"tags": [[7]]}).write(tmp_path / "facets.xdmf")
    assert measures(rf.read_mesh(tmp_path / "both.xdmf"), 7) == pytest.approx([2, 1, 0])
    apart = rf.read_mesh(tmp_path / "cells.xdmf", facet_file=tmp_path / "facets.xdmf")
    assert measures(apart, 7) == pytest.approx([2, 1, 0])
    with pytest.raises(ValueError, match="facets have no tags"):
        rf.read_mesh(tmp_path / "cells.xdmf").facets(7)


def test_an_unknown_tag_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"tagged 'metal'.* 2 \('skin'\), 7 \('hot end'\)"):
        rf.read_mesh(BOXES[0]).facets("metal")


@pytest.mark.parametrize("name", ["cut.msh", "empty.msh", "wrong.xdmf", "part.stl"])
def test_a_broken_file_is_named(name, tmp_path):
    (tmp_path / name).write_bytes(b"" if "empty" in name else BOXES[1].read_bytes()[:-40])
    with pytest.raises(ValueError, match=name):
        rf.read_mesh(tmp_path / name)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([("triangle", [[0, 1, 2]]), ("quad", [[1, 4, 5, 2]])], "cells of one kind"),
        ([("triangle6", [[0, 1, 2, 3, 4, 5]])], "first-order"),
        ([("line", [[0, 1], [1, 2]])], "give the interior a physical group"),
    ],
)
def test_meshes_that_are_not_supported(cells, message, tmp_path):
    points = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1], [2, 0], [2, 1]])
    meshio.Mesh(points, cells).write(tmp_path / "part.xdmf")
    with pytest.raises(ValueError, match=message):
        rf.read_mesh(tmp_path / "part.xdmf")
