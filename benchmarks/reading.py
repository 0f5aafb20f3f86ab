"""The time to read a table, per row, as it grows to a million rows."""

import tempfile
from pathlib import Path

import numpy as np
from shared import timed

import rmhmc_fenics as rf

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path, first = Path(folder, "table.csv"), None
        for rows in (10**4, 10**5, 10**6):
            table = np.random.default_rng(0).random((rows, 4))
            np.savetxt(path, table, "%.10g", ",", header="x,y,z,head", comments="")
            per_row = timed(lambda: rf.read_observations(path, 0.1)) / rows
            first = first or per_row
            print(f"{rows:>9,} rows: {1e6 * per_row:.1f} µs each, {per_row / first:.2f}× the first")
