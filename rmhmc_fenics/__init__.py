"""Riemann manifold Hamiltonian Monte Carlo for PDE inverse problems, on FEniCSx.

Join a `PDE`, observations and a prior in a `Posterior`, and pass it to `sample`.
"""

from rmhmc_fenics.core.startup import start as _start

_start()

from rmhmc_fenics.core.errors import SamplingWarning, SolveError, StorageError
from rmhmc_fenics.core.version import VERSION as _VERSION
from rmhmc_fenics.cross_validation import cross_validate
from rmhmc_fenics.files.meshes.read import read_mesh
from rmhmc_fenics.files.readings.read import read_observations
from rmhmc_fenics.model.electrodes.observations import ElectrodeObservations
from rmhmc_fenics.model.electrodes.pde import complete_electrode_model
from rmhmc_fenics.model.pde import PDE
from rmhmc_fenics.model.readings.noise import Noise
from rmhmc_fenics.model.readings.observations import FunctionalObservations, PointObservations
from rmhmc_fenics.model.synthetic import change_from_reference, synthetic_observations
from rmhmc_fenics.model.thermal_fin import thermal_fin
from rmhmc_fenics.model.transient.clock import TimeTable
from rmhmc_fenics.model.transient.pde import TransientPDE
from rmhmc_fenics.posterior.discretisation import check_discretisation
from rmhmc_fenics.posterior.laplace import Laplace
from rmhmc_fenics.posterior.map_point import find_map
from rmhmc_fenics.posterior.posterior import Posterior
from rmhmc_fenics.posterior.taylor import check_derivatives
from rmhmc_fenics.prior.gaussian import GaussianPrior
from rmhmc_fenics.prior.level_set import LevelSetPrior
from rmhmc_fenics.prior.penalised_complexity import pc_length, pc_std
from rmhmc_fenics.prior.regions import RegionPrior
from rmhmc_fenics.reports.figures.fields import plot_fields
from rmhmc_fenics.reports.run import Run
from rmhmc_fenics.samplers.recipes.automatic import AutoHMC
from rmhmc_fenics.samplers.recipes.paper import RMHMC, RMMALA, SimplifiedRMHMC, SimplifiedRMMALA
from rmhmc_fenics.samplers.recipes.self_tuning import PCN, LiftedRMHMC, SplitHMC
from rmhmc_fenics.sampling import load, sample

__version__ = _VERSION

__all__ = [
    "PCN",
    "PDE",
    "RMHMC",
    "RMMALA",
    "AutoHMC",
    "ElectrodeObservations",
    "FunctionalObservations",
    "GaussianPrior",
    "Laplace",
    "LevelSetPrior",
    "LiftedRMHMC",
    "Noise",
    "PointObservations",
    "Posterior",
    "RegionPrior",
    "Run",
    "SamplingWarning",
    "SimplifiedRMHMC",
    "SimplifiedRMMALA",
    "SolveError",
    "SplitHMC",
    "StorageError",
    "TimeTable",
    "TransientPDE",
    "change_from_reference",
    "check_derivatives",
    "check_discretisation",
    "complete_electrode_model",
    "cross_validate",
    "find_map",
    "load",
    "pc_length",
    "pc_std",
    "plot_fields",
    "read_mesh",
    "read_observations",
    "sample",
    "synthetic_observations",
    "thermal_fin",
]
