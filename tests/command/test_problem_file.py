"""What a problem's file states, and how its mistakes are told."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import values_at
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from walls import IN_TIME, NODES, command, model_of, wall, write_mesh

import rmhmc_fenics as rf
from rmhmc_fenics_cli.problem.table import Table
from rmhmc_fenics_cli.problem.time_grid import first_grid


def test_the_file_states_sensors_errors_and_inferred_priors(tmp_path):
    noise = """noise_std = 0.5
noise_offset = { prior = "pc", unlikely_above = 2 }
noise_gain = 0.001
noise_drift = 0.3
noise_drift_time = { prior = "loguniform", low = 1, high = 100 }"""
    field = """[unknowns.k]
prior = "lognormal"
median = { prior = "lognormal", median = 0.8, factor = 2 }
factor = { prior = "pc", unlikely_above = 3, chance = 0.1 }
correlation_length = { prior = "pc", unlikely_below = 0.05 }
[sampling]"""
    changes = "noise_std = 0.5", noise, "conductivity = 0.8", 'conductivity = "k"'
    rows = "time,x,T\n0,0,302\n9,0,302.1\n0,0.1,299.5\n"
    model = model_of(wall(tmp_path, *changes, "[sampling]", field, readings=rows))
    target = model.posterior(model.pde(1, None)).target()
    priors = {one.name: one.prior for one in target.hyperparameters}
    quantiles = {
        "noise_offset": (0.95, 2),
        "noise_drift_time": (0.5, 10),
        "log_k_std": (0.9, np.log(3)),
        "log_k_correlation_length": (0.05, 0.05),
        "log_k_mean": (stats.norm.cdf(1), np.log(1.6)),
    }
    assert priors.keys() == quantiles.keys()
    for name, (share, value) in quantiles.items():
        assert priors[name].at(stats.norm.ppf(share))[0] == pytest.approx(value), name
    terms = target.data.noises[0].terms
    assert (terms["std"][0], terms["gain"], terms["drift"][0]) == (0.5, 0.001, 0.3)


def test_sources_decay_and_fixed_values(tmp_path):
    changes = ["conductivity = 0.04", "conductivity = 0.8", 'flux = "q"', 'value = "-q"']
    changes += [
        "[regions",
        "source = 300\ndecay = 20\n[regions",
        "transfer = 25\nambient = 273",
        "",
    ]
    changes += ["[sampling]", "[sources.outside]\nstrength = 7\n[sampling]"]
    state = model_of(wall(tmp_path, *changes)).pde(3, None).solve({"q": 2.0})
    x, level = 5 * NODES, 300 / 20
    expected = level + (-2 - level) * np.cosh(1 - x) / np.cosh(1) + 7 / 4 * np.sinh(x) / np.cosh(1)
    np.testing.assert_allclose(values_at(state, NODES), expected, atol=1e-6)


def test_in_time_all_heat_that_enters_is_kept(tmp_path):
    model = model_of(wall(tmp_path, *IN_TIME, readings="time,x,T\n5,0,273\n100,0,274\n"))
    assert 40 in model.grid and model.grid[-1] == 100
    last = model.pde(1, model.grid).solve({"q": 10.0})(100.0)
    assert 2e3 * np.trapezoid(values_at(last, NODES) - 273, NODES) == pytest.approx(1000 + 1200)


@pytest.mark.parametrize("keys", ["file = 'coarse.msh'", "degree = 1"])
def test_a_guide_is_the_same_equation_on_another_mesh_or_degree(keys, tmp_path):
    write_mesh(tmp_path / "coarse.msh", NODES[::2])
    changes = *IN_TIME, "[readings]", f"degree = 2\n[guide]\n{keys}\n[readings]"
    model = model_of(wall(tmp_path, *changes, readings="time,x,T\n100,0,274\n"))
    guide = model.guide(model.pde(2, grid := np.array([0.0, 20, 40, 70, 100])))
    assert guide.state_space.dofmap.index_map.size_global == 9
    np.testing.assert_array_equal(guide.times, grid)
    rise = values_at(guide.solve({"q": 10.0})(100.0), NODES) - 273
    integral = np.trapezoid if "degree" in keys else integrate.simpson
    assert 2e3 * integral(rise, x=NODES) == pytest.approx(1000 + 1200)


@given(
    st.lists(st.floats(1e-9, 1), min_size=1, max_size=5),
    st.lists(st.floats(0.01, 0.99), max_size=3, unique_by=lambda share: round(share, 2)),
    st.sampled_from([(0.0, 1e-6), (0.0, 1.0), (-4e5, 1e7)]),
    st.sampled_from(["steps", "linear"]),
)
def test_the_grid_rises_through_a_tables_times_to_the_last_reading(readings, jumps, span, between):
    start, length = span
    readings, jumps = start + length * np.r_[readings, 1], start + length * np.sort(jumps)
    table = rf.TimeTable(np.r_[start, jumps], np.arange(len(jumps) + 1), between)
    grid = first_grid(Table(Path(), "time", {"start": start}, None), readings, [table])
    assert (grid[0], grid[-1]) == (start, readings.max()) and np.isin(jumps, grid).all()
    assert np.diff(grid).min() > 0 and np.diff(grid).max() < 1.51 * length / 40


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "noise_std",
            "noise_sd",
            r"readings.noise_sd is not a valid key. The nearest is 'noise_std'",
        ),
        ("[boundaries.inside]", "[boundary.inside]", "boundary is not .* nearest is 'boundaries'"),
        (
            "noise_std = 0.5",
            "noise_std = 0.5\nnoise_drift_time = 1",
            "noise_drift_time is given without noise_drift",
        ),
        (
            "noise_std = 0.5",
            "noise_std = 1\nnoise_drift = 1\nnoise_drift_time = 1",
            "needs .*times",
        ),
        ("0.5", "0.5\nnoise_gain = { prior = 'normal', mean = 1, std = 1 }", "gain.* of positive"),
        ("0.5", "0.5\nnoise_offset = 1\ncorrelation_time = 1", "correlation_time does not go with"),
        ("min_ess", "miness", "sampling.miness .* nearest is 'min_ess'"),
        ("boundaries.inside", "boundaries.insid", "boundaries.insid is .* Did you mean 'inside'"),
        ('"normal"', '"Normall"', "unknowns.q.prior cannot be 'Normall'. The nearest is 'normal'"),
        ("mean = 10", "median = 10", "unknowns.q.median is not .* nearest is 'mean'"),
        ('"q"', '"Q"', "boundaries.inside.flux is 'Q', .* nearest is 'q'"),
        ('"q"', "\"__import__('os').mkdir('ran')\"", "formulas are not evaluated"),
        ('"q"', "12", "unknowns.q is not used"),
        ("std = 1\n", "std = true\n", "unknowns.q.std is True, but must be a number"),
        ("std = 1\n", "std = nan\n", "unknowns.q.std must be finite"),
        ("0.04", "-0.04", "regions.mineral wool.conductivity must be positive"),
        ("0.04", '"q"', "cannot be negative, so give q a lognormal prior"),
        ("0.04", "0,04", r"not valid TOML: .*line 10"),
        ("conductivity = 0.8", "", "equation.conductivity is missing"),
        ("conductivity = 0.8", "conductivity = 0.8\ncapacity = 1", r"no effect without .*\[time\]"),
        ("ambient = 273", "", "boundaries.outside.ambient is missing"),
        ("transfer = 25\nambient = 273", "flux = 1", "a steady state has no level"),
        ("[boundaries", "[regions.all]\nsource = 1\n[boundaries", "regions.all overlaps"),
        ("wall.msh", "lost.msh", "mesh.file is refused: The file .*lost.msh does not exist"),
        (
            "[regions",
            "capacity = 1\n[time]\nunit = 's'\ninitial = 0\n[regions",
            "readings.file gives no times",
        ),
        ("[regions", "capacity = 1\n[time]\ninitial = 0\n[regions", "time.unit is missing"),
        ("[unknowns", "[boundaries.1]\nvalue = 1\n[unknowns", "boundaries.1 overlaps"),
        ('flux = "q"', 'value = 1\n[sources.inside]\nstrength = "q"', "inside is .* no effect"),
        ("[unknowns", "[sources.a]\npoint = 3\nstrength = 1\n[unknowns", "sources.a .* outside"),
        ("min_ess = 200", "chains = 1_000_000", "sampling.chains is 1,000,000, .* over the limit"),
        (
            "min_ess = 200",
            "min_ess = 0\ndraws = 10_000_000_000",
            "sampling.draws .* over the limit",
        ),
        ("[readings]", "degree = 50\n[readings]", "mesh.degree is 50, which is over the limit"),
        ("[unknowns", "[guide]\n[unknowns", "guide needs the `file` of a coarser mesh"),
        ("[unknowns", "[guide]\nfile = 'lost.msh'\n[unknowns", "guide.file .* does not exist"),
        ("min_ess = 200", "guide = false\n[guide]\ndegree = 1", "sampling.guide is false, but"),
        ("unknowns.q", "unknowns.lambda", "unknowns.lambda needs another name"),
        ("unknowns.q", "unknowns.time", "unknowns.time needs another name"),
    ],
    ids=lambda value: "",
)
def test_a_mistake_is_named_and_nothing_is_written(
    old, new, message, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert command("run", wall(tmp_path, old, new)) == 2
    assert re.search(f"wall.toml.*{message}", capsys.readouterr().err)
    assert len(list(tmp_path.iterdir())) == 3
