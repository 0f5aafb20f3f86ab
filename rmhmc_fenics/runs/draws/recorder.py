"""What is kept of each draw."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rmhmc_fenics.core.hyperparameters import CORRELATION_LENGTH
from rmhmc_fenics.core.parallel import same_everywhere, total
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.records import from_json
from rmhmc_fenics.core.target import Point
from rmhmc_fenics.fem.evaluation import evaluation_matrix
from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.model.readings.data import Data
from rmhmc_fenics.model.readings.error_law import ErrorLaw
from rmhmc_fenics.posterior.whitened import WhitenedPoint, WhitenedTarget
from rmhmc_fenics.prior.base import Prior
from rmhmc_fenics.prior.gaussian import usual_spacing
from rmhmc_fenics.prior.regions import RegionPrior
from rmhmc_fenics.runs.draws.about import About, NoiseKind, SamplerKind, Settings
from rmhmc_fenics.runs.draws.fields import Fields
from rmhmc_fenics.runs.draws.quantities import Quantities
from rmhmc_fenics.runs.draws.variables import (
    FAILURE_KINDS,
    PRIOR_SCORES,
    READING_POINTS,
    READING_SENSORS,
    READING_TIMES,
    READINGS,
    SENSOR_ERRORS,
    ScalarVariables,
)
from rmhmc_fenics.samplers.kernels.trajectories import Transition
from rmhmc_fenics.samplers.markov_chain import Bridge

type Row = dict[str, np.ndarray]


@dataclass
class Counts:
    """Counts over the transitions since the last kept draw."""

    accepted: int = 0
    pde_solves: int = 0
    failures: list[int] = field(default_factory=lambda: [0] * len(FAILURE_KINDS))

    def add(self, transition: Transition, solves: int) -> None:
        """Count one transition."""
        self.accepted += transition.accepted
        self.pde_solves += solves
        if transition.failure:
            self.failures[transition.failure - 1] += 1


class Recorder:
    """Turns a point of a chain into a row. Only the fields are distributed."""

    def __init__(
        self, target: WhitenedTarget, probes: ArrayLike | None, quantities: Quantities, seed: int
    ) -> None:
        self._prior, self._data = prior, data = target.prior, target.data
        self._quantities, self._seed = quantities, seed
        orders = {name: one.whitening.order for name, one in prior.fields.items()}
        self.fields = Fields(target.layout.comm, orders)
        self._target, self._model, inferred = target, target.model, target.hyperparameters
        self.constants = {READINGS: data.values, READING_POINTS: target.model.points}
        is_inferred = data.by_set(lambda noise, _: np.full(noise.size, _has_inferred_size(noise)))
        given = data.noise_std(np.zeros_like(data.values))
        self.constants["constant_data/noise_std"] = np.where(is_inferred, np.nan, given)
        self._sensor_terms = [t for t in SENSOR_ERRORS if any(t in n.terms for n in data.noises)]
        if self._sensor_terms:
            self.constants[READING_SENSORS] = target.model.sensors
        if not np.isnan(target.model.times).all():
            self.constants |= {
                READING_TIMES: target.model.times,
                READING_SENSORS: target.model.sensors,
            }
        tables = {name: one.quantiles(PRIOR_SCORES) for name, one in prior.scalars.items()}
        tables |= inferred.named(np.array([one.prior.quantiles(PRIOR_SCORES) for one in inferred]))
        self._scalars = {name: ScalarVariables.of(name) for name in tables}
        self.constants |= {self._scalars[name].prior: table for name, table in tables.items()}
        if probes is not None and not orders:
            raise ValueError(
                "probes are points at which fields are recorded, but there is no field"
            )
        self._probes: dict[str, sparse.csr_array] = {}
        self._watched: dict[str, str] = {}
        for name, field_prior in prior.fields.items():
            self._watch(name, field_prior, probes)

    def about(self, sampler: SamplerKind, settings: Settings) -> About:
        """Describe a run of this problem. Collective."""
        prior, data = self._prior, self._data
        sets = zip(data.noises, data.parts, strict=True)
        stretched = {
            name: one for name, one in prior.fields.items() if CORRELATION_LENGTH in one.medians
        }
        labels = self._model.sensor_labels()
        return About(
            sampler,
            settings,
            fields=list(prior.fields),
            scalars=list(prior.scalars),
            noise=[from_json(NoiseKind, noise.describe()) for noise in data.noises],
            phases=prior.phases(),
            log_normaliser=sum(one.log_normaliser(data.values[part]) for one, part in sets),
            sensor_labels=labels if READING_SENSORS in self.constants else None,
            spacings={name: usual_spacing(one.space) for name, one in stretched.items()} or None,
        )

    def natural(self, u: np.ndarray) -> list[np.ndarray]:
        """Return each field of u in natural order. Collective."""
        pairs = zip(self.fields.orders.values(), self._prior.unknowns.parts.values(), strict=True)
        return [order.to_dofs.apply_transpose(u[None, part])[0] for order, part in pairs]

    def row(
        self, point: Point, transition: Transition, tally: Counts, bridge: Bridge | None
    ) -> Row:
        """Note what cannot be computed later of a draw that is kept. Collective."""
        assert isinstance(point, WhitenedPoint)
        target, unknowns, named = point.target, point.unknowns, point.target.hyperparameters.named
        row = self._of_fields(unknowns.u)
        values = [*unknowns.values, *named(target.inferred).values()]
        scores = [*unknowns.scores, *named(target.scores).values()]
        for own, value, score in zip(self._scalars.values(), values, scores, strict=True):
            row[own.draws], row[own.scores] = np.array(value), np.array(score)
        row |= {f"posterior/{n}": v for n, v in self._quantities.at(point.predictions).items()}
        row["predictions/readings"] = point.prediction
        of_inferred = target.hyperparameter_potential if len(target.scores) else 0.0
        of_readings = point.residual[: len(point.prediction)]
        statistics = {
            "misfit": of_readings @ of_readings / 2,
            "energy": transition.energy + of_inferred,
            "acceptance_rate": transition.chance,
            "step_size": transition.step_size,
            "n_steps": transition.steps,
            "diverging": any(tally.failures),
            "accepted": tally.accepted,
            "pde_solves": tally.pde_solves,
            "failures": tally.failures,
            "lp": -point.potential - of_inferred,
        }
        statistics |= bridge._asdict() if bridge else {}
        return row | {f"sample_stats/{name}": np.array(v) for name, v in statistics.items()}

    def stacked(self, rows: list[Row], chain: int, first: int) -> Row:
        """Stack each variable's values in consecutive draws, and add those that follow."""
        stacks = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        predictions, names = stacks["predictions/readings"], self._target.hyperparameters.names
        stream = RandomStream(self._seed, Purpose.PREDICTIVE, chain)
        stream.skip(first * predictions.shape[1])
        columns = [np.empty((len(rows), 0)), *(stacks[self._scalars[n].scores] for n in names)]
        data = [self._target.given(scores).data for scores in np.column_stack(columns)]
        # Row by row, since BLAS's last bits depend on how many rows it is given.
        densities = list(map(Data.log_likelihood, data, predictions))
        simulated = list(map(Data.simulate, data, predictions, stream.normal(*predictions.shape)))
        stacks["log_likelihood/readings"] = np.array(densities)
        if self._sensor_terms:
            stream, count = RandomStream(self._seed, Purpose.SENSORS, chain), data[0].sensors.count
            stream.skip(first * 2 * count)
            normals = stream.normal(len(rows), 2, count)
            drawn = np.stack(list(map(Data.sensor_errors, data, predictions, normals)), axis=1)
            pairs = zip(SENSOR_ERRORS.items(), drawn, strict=True)
            stacks |= {name: own for (term, name), own in pairs if term in self._sensor_terms}
        return stacks | {"posterior_predictive/readings": np.array(simulated)}

    def _of_fields(self, u: np.ndarray) -> Row:
        row = {}
        for (name, own), values in zip(self.fields.variables.items(), self.natural(u), strict=True):
            row[own.draws] = values
            if name in self._probes:
                row[own.probes] = total(self.fields.comm, self._probes[name] @ values)
            if name in self._watched:
                part = self._prior.unknowns.parts[name]
                row[self._watched[name]] = self._prior.watched(name, u[part])
        return row

    def _watch(self, name: str, prior: Prior, probes: ArrayLike | None) -> None:
        order, own = self.fields.orders[name], self.fields.variables[name]
        gdim = order.space.mesh.geometry.dim
        if probes is not None:
            points = as_points(probes)
            same_everywhere(order.layout.comm, "probes", points.tobytes())
            self._probes[name] = evaluation_matrix(order.space, points, order.index, order.layout)
            self.constants[own.probe_points] = points[:, :gdim]
        if isinstance(prior, RegionPrior):
            self._watched[name], self.constants[own.region_tags] = own.coefficients, prior.tags
        elif probes is None:
            axes = order.space.tabulate_dof_coordinates().T[:gdim]
            self._watched[name] = own.probes
            columns = [self._prior.watched(name, axis) for axis in axes]
            self.constants[own.probe_points] = np.column_stack(columns)


def _has_inferred_size(noise: ErrorLaw) -> bool:
    return bool(noise.stated.priors.keys() - {"drift_time"})
