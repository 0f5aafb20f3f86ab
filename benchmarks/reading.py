"""The time to read a table of a million rows, over that for 100,000. The two take turns."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from shared import interleaved_seconds, report, timed

import rmhmc_fenics as rf

LOGGED = {"sensors": {"P1": (0, 0), "P2": (9, 0)}, "start": "2024-01-01"}


def write_points(path: Path, rows: int) -> None:
    table = np.random.default_rng(0).random((rows, 4))
    np.savetxt(path, table, "%.10g", ",", header="x,y,z,head", comments="")


def write_log(path: Path, rows: int) -> None:
    dates = np.datetime64("2024-01-01T00:00:00") + np.arange(rows) * np.timedelta64(10, "s")
    heads = np.random.default_rng(0).random((rows, 2)).round(4).astype(str)
    np.savetxt(path, np.c_[dates.astype(str), heads], "%s", ",", header="time,P1,P2", comments="")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for kind, write, options in (("points", write_points, {}), ("a log", write_log, LOGGED)):
            jobs = {}
            for rows in (10**5, 10**6):
                write(path := Path(folder, f"{rows}.csv"), rows)
                jobs[rows] = partial(timed, partial(rf.read_observations, path, 0.1, **options))
            times = interleaved_seconds(jobs, 3)
            report(f"{kind}, a million rows over 100,000", times[10**6], times[10**5], "s")
