"""Write the readings of the command's examples, from a finer model than those invert with."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd
from dolfinx import fem

import rmhmc_fenics as rf
from rmhmc_fenics_cli.problem.model import SECTIONS, Model
from rmhmc_fenics_cli.problem.table import read_toml

EXAMPLES = Path(__file__).parents[1] / "rmhmc_fenics_cli" / "examples"


def simulated(file, table, field, log_values, scalars, noise_std):
    """The table, whose values are placeholders, is written first so that the problem reads."""
    table.to_csv(file, index=False)
    model = Model(read_toml(file.with_name("problem.toml"), (*SECTIONS, "sampling")), MPI.COMM_SELF)
    pde = model.pde(4, None if model.grid is None else np.linspace(0, model.grid[-1], 1601))
    truth = fem.Function(pde.parameter_space[field])
    truth.interpolate(log_values)
    sensors = model.posterior(pde).observations
    exact = rf.synthetic_observations(pde, {field: truth} | scalars, sensors, seed=None)
    noise = noise_std * np.random.default_rng(0).standard_normal(len(exact.values))
    return exact, np.round(exact.values + noise, 3)


def heat():
    def log_k(x):
        return np.log(160) - np.log(3) * np.exp(
            -((x[0] - 0.05) ** 2 + (x[1] - 0.02) ** 2) / 0.015**2
        )

    x, y = np.meshgrid(np.arange(1, 24, 2) / 200, np.array([1, 4, 8, 11]) / 200)
    table = pd.DataFrame({"x (m)": x.ravel(), "y (m)": y.ravel(), "T (°C)": 1.0})
    file = EXAMPLES / "heat" / "temperatures.csv"
    scalars = {"h": 900.0, "noise_std": 0.1}
    table["T (°C)"] = simulated(file, table, "log_k", log_k, scalars, 0.1)[1]
    table.to_csv(file, index=False)


def groundwater():
    def log_T(x):
        return np.log(400) + np.log(3) * np.exp(-((x[1] - 5403950) ** 2) / 200**2)

    hours = pd.to_timedelta([3, 6, 12, 24, 36, 48, 54, 60, 72, 96], "h")
    names = [f"P{number}" for number in range(1, 7)]
    table = pd.DataFrame(
        {"date": pd.Timestamp("2024-05-06 08:00") + hours} | dict.fromkeys(names, 1)
    )
    file = EXAMPLES / "groundwater" / "heads.csv"
    exact, values = simulated(file, table, "log_T", log_T, {"S": 0.002}, 0.02)
    table[names] = values[np.argsort(exact.times, kind="stable")].reshape(len(hours), -1)
    table.to_csv(file, index=False)


if __name__ == "__main__":
    heat()
    groundwater()
