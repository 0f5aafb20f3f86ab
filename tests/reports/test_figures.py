"""Pictures of fields and runs, and what a notebook shows."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import SELF, function, sample, unit_fin, unit_space
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.text import Text

import rmhmc_fenics as rf
from rmhmc_fenics.reports.figures.sections import sections

CORNER, SIZES = np.array([5e5, 5.4e6, -40.0]), np.array([8000.0, 5000.0, 40.0])
AWKWARD = "<b>$x_$ & 5$"


def slope(x):
    return ((x.T - CORNER) / SIZES) @ [1.0, 2.0, 4.0]


@pytest.fixture(scope="module", params=["tetrahedron", "hexahedron"])
def aquifer(request):
    box = mesh.create_box(SELF, [CORNER, CORNER + SIZES], [4, 4, 2], mesh.CellType[request.param])
    return function(fem.functionspace(box, ("Lagrange", 1)), slope)


def drawn_axes(figure):
    figure.draw_without_rendering()
    return [axes for axes in figure.axes if axes.get_visible()]


@given(st.tuples(*[st.sampled_from([0.0, 0.5, 1.0]) | st.floats(0, 1)] * 3))
def test_slices_cover_the_section_and_hold_the_fields_values(aquifer, shares):
    point = CORNER + SIZES * shares
    for section in sections(aquifer, point):
        across, place = section.plane
        assert place == point[across]
        np.testing.assert_allclose(section.corners[..., across], place, 0, 2e-6 * SIZES[across])
        sides = section.corners[:, 1:] - section.corners[:, :1]
        area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
        assert area == pytest.approx(SIZES.prod() / SIZES[across])
        expected = slope(section.corners.reshape(-1, 3).T)
        np.testing.assert_allclose(section.values.ravel(), expected, atol=1e-7)


def test_a_thin_layer_on_a_map_is_stretched_and_has_whole_coordinates(aquifer):
    figure = rf.plot_fields({"ln K": aquifer}, units={"x": "m", "K": "m/s"}, log_of={"ln K": "K"})
    plan, along, across = drawn_axes(figure)
    assert (plan.get_xlabel(), plan.get_ylabel(), plan.get_aspect()) == ("x [m]", "y [m]", 1)
    assert along.get_ylabel().startswith("z [m]\nstretched") and along.get_aspect() > 100
    assert "5402000" in [tick.get_text() for tick in plan.get_yticklabels()]
    (bar,) = across.child_axes
    assert (bar.get_ylabel(), bar.get_yscale()) == ("K [m/s]", "log")
    assert 1 < bar.get_ylim()[1] <= np.exp(7.001) and bar.get_ylim()[0] >= 0.999
    with pytest.raises(ValueError, match="No slice through"):
        rf.plot_fields({"u": aquifer}, through=[0, 0, 5])


def test_the_path_may_stand_anywhere_or_nowhere(tmp_path):
    fields = {"u": function(unit_space(1, 2), lambda x: x[0])}
    assert isinstance(rf.plot_fields(fields), Figure) and not list(tmp_path.iterdir())
    rf.plot_fields(tmp_path / "a.png", fields)
    rf.plot_fields(fields, str(tmp_path / "b.pdf"))
    rf.plot_fields(path=tmp_path / "c.svg", fields=fields)
    assert len(list(tmp_path.iterdir())) == 3
    with pytest.raises(TypeError, match="one dict from titles"):
        rf.plot_fields(tmp_path / "a.png")
    with pytest.raises(ValueError, match="Did you mean 'u'"):
        rf.plot_fields(fields, units={"U": "m"})


def test_labels_are_stored_shown_everywhere_and_stay_text(tmp_path):
    posterior, path = unit_fin(2, 3), tmp_path / "run"
    sample(posterior, rf.PCN(0.2), 20, 0, path=path, units={"x": "cm"})
    units = {"x": "mm", "k": AWKWARD, "readings": "K"}
    sample(posterior, rf.PCN(0.2), 20, 0, path=path, units=units, log_of={"u": "k"})
    run = rf.load(path)
    figure = run.plot_report()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in drawn_axes(figure))
    texts = {text.get_text(): text for text in figure.findobj(Text)}
    assert {"x [mm]", "reading [K]"} <= texts.keys()
    assert not texts[f"k [{AWKWARD}]"].get_parse_math()
    shown = figure.axes[0].collections[0].get_array()
    assert shown.max() == pytest.approx(np.exp(run.mean().x.array.max()))
    for html in (run._repr_html_(), run.summary()._repr_html_()):
        assert "<table>" in html and "&lt;b&gt;$x_$ &amp; 5$" in html and "<b>" not in html
    run.write_fields(tmp_path / "u.pvd")
    assert 'Name="k_geometric_mean"' in next(tmp_path.glob("*.vtu")).read_text()
