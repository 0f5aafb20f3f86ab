"""Map an aquifer's transmissivity from several pumping tests, and check the map's error bars.

    python demos/hydraulic_tomography.py

By default the tests are those of Lauswiesen (Carsten Leven 2020, University of Tübingen). Each
logger has an offset, a gain and a drift of unknown size, and each pump's rate is a little off. Each
test is then forecast from the others.

For your own, give a folder with wells.csv (well, x, y), rates.csv (test, rate) and drawdowns.csv
(test, well, time, drawdown), in m and s, where a test is named after the well that it pumps.
"""

import argparse
import warnings

import numpy as np
import ufl
from dolfinx import fem
from scipy import stats
from support import measured
from support.campaign import Campaign, graded_mesh, read_campaign
from support.common import WORLD, parser, plain_errors, say, stored_run

import rmhmc_fenics as rf

CAMPAIGN = measured.Source(
    "GeoStat-Examples/welltestpy-field-site-analysis",
    "47c2694a4e8fd112408ff1662accab332d9ab57b",
    "data/lauswiesen.cmp",
)
UNITS = {"x": "m", "time": "s", "readings": "m", "T": "m²/s"}
SETTLED = 60.0  # s; before that, a pump's late start shows
RATE_ERROR = 0.1  # the deviation of the logarithm of a pump's true rate
STD = 0.7  # of ln T, which is the root of the variance that was published for Lauswiesen
REACH = 40  # the mesh's radius, in widths of the field of wells


def sensors_errors(campaign: Campaign) -> rf.Noise:
    """Each level is unlikely to pass a fifth of the loggers' readings. All tests share them."""
    late = campaign.drawdowns.query("time >= @SETTLED and well != test")
    size = rf.pc_std(unlikely_above=0.2 * late.drawdown.abs().mean())
    time = stats.lognorm(1.5, scale=late.time.max() / 3)
    return rf.Noise(size, offset=size, gain=rf.pc_std(0.2), drift=size, drift_time=time)


def readings_of(campaign: Campaign, test: str, noise: rf.Noise) -> rf.PointObservations:
    """The pumped well's own readings are left out, since they hold the losses in its skin."""
    rows = campaign.drawdowns.query("test == @test and well != @test and time >= @SETTLED")
    columns = {"sensor": "well", "time": "time", "value": "drawdown", "ignore": "test"}
    sensors = {well: campaign.wells[well] for well in dict.fromkeys(rows.well)}
    return rf.read_observations(rows, noise, columns=columns, sensors=sensors)


def aquifer(space: fem.FunctionSpace, campaign: Campaign, test: str, name: str) -> rf.TransientPDE:
    """The drawdown s in a plane at rest. The step triples after every four."""
    end = campaign.drawdowns.time.max()
    sizes = SETTLED / 5 * 3.0 ** np.arange(np.log(end / SETTLED) / np.log(3) + 2)
    times = np.cumsum([0, *np.repeat(sizes, 4)])

    def residual(s, s_t, p, v, t):
        return (p.S * s_t * v + ufl.exp(p.log_T) * ufl.dot(ufl.grad(s), ufl.grad(v))) * ufl.dx

    return rf.TransientPDE(
        residual,
        space,
        {"log_T": space, "S": float, name: float},
        times=times[: np.searchsorted(times, end) + 1],
        point_sources=[(campaign.wells[test], lambda p: p[name])],
        quadrature_degree=2,
    )


def posterior_of(campaign: Campaign, tests: list[str], infers_prior: bool) -> rf.Posterior:
    wells = np.array(list(campaign.wells.values()))
    width, noise = np.ptp(wells, axis=0).max(), sensors_errors(campaign)
    space = fem.functionspace(graded_mesh(wells, REACH * width), ("Lagrange", 1))
    std, length = STD, width
    if infers_prior:
        std, length = rf.pc_std(2), rf.pc_length(unlikely_below=width / 3, dimension=2)
    with warnings.catch_warnings():  # far from the wells the cells are coarse on purpose
        warnings.filterwarnings("ignore", ".* as wide as the prior's correlation_length")
        log_T = rf.GaussianPrior.matern(space, std, length, mean=stats.norm(np.log(1e-2), 2))
    names = {test: f"rate_{index}" for index, test in enumerate(tests)}
    rates = {names[test]: stats.lognorm(RATE_ERROR, scale=campaign.rates[test]) for test in tests}
    return rf.Posterior(
        [aquifer(space, campaign, test, names[test]) for test in tests],
        [readings_of(campaign, test, noise) for test in tests],
        {"log_T": log_T, "S": stats.lognorm(2, scale=1e-2)} | rates,
    )


def draw_map(run: rf.Run, wells: np.ndarray, path) -> None:
    """The geometric mean of the transmissivity around the wells, and its logarithm's deviation."""
    fields = {"geometric mean": run.mean(name="log_T"), "deviation of ln T": run.std(name="log_T")}
    figure = rf.plot_fields(fields, points=wells, units=UNITS, log_of={"geometric mean": "T"})
    middle, half = wells.mean(axis=0), 1.5 * np.ptp(wells, axis=0).max()
    for axes in (axes for axes in figure.axes if axes.get_xlabel()):
        axes.set(xlim=middle[0] + [-half, half], ylim=middle[1] + [-half, half])
    figure.savefig(path)


def arguments() -> argparse.Namespace:
    flags = parser(__doc__, "hydraulic_tomography", draws=500)
    measured.add_flags(flags, help="the folder, or a .cmp file; by default downloaded")
    flags.add_argument("--tests", nargs="+", help="the pumped wells to use; by default all")
    flags.add_argument(
        "--resample", action="store_true", help="sample again without each test, which is exact"
    )
    flags.add_argument(
        "--infer-prior",
        action="store_true",
        help="infer the deviation and the correlation length of ln T too, which is far slower",
    )
    return flags.parse_args()


if __name__ == "__main__":
    args = arguments()
    with plain_errors(ValueError, OSError):
        campaign = read_campaign(args.data or measured.download(CAMPAIGN, args.mirror))
        tests = args.tests or list(campaign.rates)
        if len(tests) < 2 or not set(tests) <= campaign.rates.keys():
            raise ValueError(f"Two or more tests are needed, of {', '.join(campaign.rates)}")
        posterior = posterior_of(campaign, tests, args.infer_prior)
    wells = np.array(list(campaign.wells.values()))
    say(", ".join(f"Set {index} pumps {test}" for index, test in enumerate(tests)) + ".")
    run = stored_run(posterior, None, args, "run", probes=wells, units=UNITS, log_of={"log_T": "T"})
    measured.say_intervals(run)
    again = {"draws": args.draws, "chains": args.chains, "comm": WORLD} if args.resample else {}
    check = rf.cross_validate(posterior, "experiment", resample=args.resample, **again)
    say(check)
    if WORLD.rank == 0:
        run.plot_report(args.out / "report.png")
        draw_map(run, wells, args.out / "transmissivity.png")
        check.plot(args.out / "left_out.png", units=UNITS)
    say(f"The map, the forecasts and the report are in {args.out}")
