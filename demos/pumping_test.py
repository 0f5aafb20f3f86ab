"""Infer a confined aquifer's conductivity and storage from the fall of the head around a well.

    python demos/pumping_test.py

By default the test is that of Oude Korendijk (Kruseman and de Ridder 1970). For your own, give one
file for each piezometer, with the time in minutes and the change of head in metres. It is fitted
with independent noise, and then with noise that is correlated in time.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats
from support import measured
from support.common import WORLD, parser, plain_errors, say, stored_run

import rmhmc_fenics as rf

FILES = [
    measured.Source(
        "mbakker7/ttim",
        "e75759040362f010fc0b1a4e74cb20f9b32ee0c1",
        f"docs/03pumpingtests/data/piezometer_h{distance}.txt",
        checksum,
    )
    for distance, checksum in (
        (30, "a705d2fca98d033f840c06604765abbc01014509b30d2d1425626ea50eb3edb5"),
        (90, "3d31d0f7ac1ff9858a5883e352fc62ccb5d5e4cf4be93333bf36d43f0da4eaa5"),
    )
]
MINUTES = 1440  # in a day
PRIOR = {"k": stats.lognorm(2, scale=50), "Ss": stats.lognorm(3, scale=1e-4)}
NOISE_STD, CORRELATION_TIME = stats.loguniform(1e-4, 1), stats.loguniform(1, 1e4)
UNITS = {"k": "m/d", "Ss": "/m", "readings": "m", "time": "min"}


def read_heads(files: list, distances: list[float], correlation_time=None) -> rf.PointObservations:
    if len(files) != len(distances):
        raise ValueError(f"{len(files)} files need as many --distances, got {len(distances)}")
    pairs = zip(files, distances, strict=True)
    parts = [rf.read_observations(f, 1.0, columns=["time"], sensors={1: r}) for f, r in pairs]
    r, heads, times = map(
        np.concatenate, zip(*((p.points, p.values, p.times) for p in parts), strict=True)
    )
    if np.median(heads) > 0:
        say("The heads rise, so they are taken for drawdowns.")
        heads = -heads
    return rf.PointObservations(r, heads, NOISE_STD, times=times, correlation_time=correlation_time)


def aquifer(
    comm: MPI.Intracomm, readings: rf.PointObservations, rate: float, thickness: float
) -> rf.TransientPDE:
    """Radial flow. Cells grow with the distance and steps with the time, as the solution does."""
    line = mesh.create_unit_interval(comm, 80)
    nearest = readings.points.min() / 30
    line.geometry.x[:, 0] = nearest * (1e7 ** line.geometry.x[:, 0] - 1)
    r = ufl.SpatialCoordinate(line)[0]

    first, last = readings.times[readings.times > 0].min() / 4, readings.times.max()
    # The step doubles after every eight, so that there are few sizes to factor.
    sizes = np.repeat(first / 8 * 2.0 ** np.r_[0, np.arange(np.log2(last / first) + 1e-9)], 8)
    times = np.cumsum([0, *sizes])

    def residual(h, h_t, p, v, t):
        return (p.Ss * h_t * v + p.k / MINUTES * h.dx(0) * v.dx(0)) * 2 * np.pi * r * ufl.dx

    return rf.TransientPDE(
        residual,
        fem.functionspace(line, ("Lagrange", 2)),
        {"k": float, "Ss": float},
        times=times[: np.searchsorted(times, last) + 1],
        point_sources=[(0.0, -rate / MINUTES / thickness)],
    )


def arguments() -> argparse.Namespace:
    flags = parser(__doc__, "pumping_test", draws=400)
    measured.add_flags(flags, nargs="+", help="the files, or their folder; by default downloaded")
    flags.add_argument("--distances", type=float, nargs="+", default=[30, 90], help="m")
    flags.add_argument("--rate", type=float, default=788, help="m³/d")
    flags.add_argument("--thickness", type=float, default=7, help="m")
    flags.add_argument(
        "--noise", choices=["independent", "correlated", "both"], default="both", help="its model"
    )
    return flags.parse_args()


if __name__ == "__main__":
    args = arguments()
    files = args.data or [measured.download(source, args.mirror) for source in FILES]
    if files[0].is_dir():
        files = sorted(files[0].glob("*.txt"), key=lambda file: (len(file.name), file.name))
    models = {"independent": None, "correlated": CORRELATION_TIME}
    for name in models if args.noise == "both" else [args.noise]:
        with plain_errors(ValueError, OSError):
            readings = read_heads(files, args.distances, models[name])
            pde = aquifer(MPI.COMM_SELF, readings, args.rate, args.thickness)
            posterior = rf.Posterior(pde, readings, PRIOR)
        say(f"\nWith {name} noise")
        run = stored_run(posterior, None, args, name, units=UNITS)
        say(rf.check_discretisation(posterior))
        measured.say_intervals(run)
        if WORLD.rank == 0:
            run.plot_report(args.out / f"{name}.png")
    say(f"The reports are in {args.out}")
