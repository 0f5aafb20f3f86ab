"""The posterior as users state it, and the state that it predicts at each draw of a run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import free_dropped
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.pde import AnyPDE
from rmhmc_fenics.model.readings.observations import Observations, PointObservations
from rmhmc_fenics.model.transient.pde import TransientPDE
from rmhmc_fenics.model.unknowns import Values
from rmhmc_fenics.posterior import forecast
from rmhmc_fenics.posterior.joint_prior import JointPrior, Priors
from rmhmc_fenics.posterior.linearization import Linearization
from rmhmc_fenics.posterior.whitened import WhitenedTarget


class Posterior:
    """The law of the unknowns given the readings. Collective, as are all its methods.

    Args:
        pde: One PDE, or a list with one per experiment. They share the unknowns of the same name,
            and a factorisation too if their operators are the same.
        observations: One set, or a list: all of the one PDE, or one set for each.
        prior: On the PDEs' parameter space. For named unknowns, a dict with such a prior for each
            field and a continuous SciPy distribution for each scalar.
    """

    def __init__(
        self,
        pde: AnyPDE | Sequence[AnyPDE],
        observations: Observations | Sequence[Observations],
        prior: Priors,
    ) -> None:
        self.pde, self.observations, self.prior = pde, observations, prior
        self._model = ForwardMap(pde, observations)
        self._joint = JointPrior(self._model.unknowns, prior)
        for name in set(self.target().hyperparameters.names) & self._model.unknowns.declared.keys():
            raise ValueError(
                f"An unknown cannot be called {name!r}: a hyperparameter has that name"
            )
        free_dropped(self._model.comm)

    @property
    def pde_solves(self) -> int:
        """The right-hand sides solved so far with its PDEs' operators or their adjoints."""
        return self._model.solves

    def linearize(self, u: Values) -> Linearization:
        """Solve the PDE at a copy of u, ready for the misfit's derivatives.

        Inferred levels of the noise are u["noise_std"] and so on, or else their priors' medians.

        Raises:
            SolveError: If the PDE has no solution there that can be trusted.
        """
        model = self._model
        free_dropped(model.comm)
        model.refresh()
        inferred = model.data.hyperparameters
        data = model.data.given(inferred.by_owner(inferred.stated(u)))
        predictions = model.at(model.unknowns.vector("u", inferred.removed_from(u)))
        return Linearization(predictions, data, self._joint, model.givens())

    def predict(
        self,
        run: Any,
        points: ArrayLike,
        *,
        times: ArrayLike | None = None,
        experiment: int | None = None,
        component: ArrayLike | None = None,
        tolerance: float | None = None,
    ) -> np.ndarray:
        """Return the noise-free state at points, as (chains, draws, points), for a solve per draw.

        For a PDE with loads it is (chains, draws, loads, points).

        Args:
            run: From `sample` or `load`, of any posterior with these unknowns.
            points, component, tolerance: As for `PointObservations`.
            times: For a `TransientPDE`. They are broadcast against the points: one for each point
                gives that shape, and a column of T gives (chains, draws, T, points). By default
                a column of the grid's.
            experiment: With several PDEs, the index of the one to solve.
        """
        record = _record_of(run)
        pdes = [self.pde] if isinstance(self.pde, AnyPDE) else self.pde
        if experiment is None and len(self._model.pdes) > 1:
            raise ValueError(f"There are {len(pdes)} PDEs: say which is meant, by `experiment`")
        if checks.count("experiment", experiment or 0, least=0) >= len(pdes):
            raise ValueError(f"experiment must be below {len(pdes)}, got {experiment}")
        pde, points = pdes[experiment or 0], as_points(points)
        if isinstance(pde, TransientPDE):
            times = pde.times[:, None] if times is None else checks.finite_array("times", times)
        elif times is not None:
            raise ValueError("This PDE is stationary: leave out `times`")
        try:
            rows, moments = np.broadcast_arrays(
                np.arange(len(points)), 0.0 if times is None else times
            )
        except ValueError:
            raise ValueError("times must be one for each point, or a column for all") from None
        if component is not None:
            component = checks.one_or_each("component", component, len(points))[rows.ravel()]
        options: dict[str, Any] = {"component": component, "tolerance": tolerance}
        options |= {} if times is None else {"times": moments.ravel()}
        loads = (pde.equations.load_count,) if pde.equations.load_count else ()
        zeros = np.zeros((*loads, rows.size))
        sensors = PointObservations(points[rows.ravel()], zeros, 1.0, **options)
        values = forecast.predictions(ForwardMap(pde, sensors), self._joint, record)
        return values.reshape(len(record.chains), record.draws, *loads, *rows.shape)

    def forecast(
        self,
        run: Any,
        observations: Observations | Sequence[Observations],
        pde: AnyPDE | Sequence[AnyPDE] | None = None,
        *,
        seed: int = 1,
    ) -> np.ndarray:
        """Return what sensors would read, errors included, as (chains, draws, readings).

        It takes a solve per draw. Every sensor gets a new offset, gain and drift in each draw, as
        if it had not been read before. Levels that were inferred are the run's.

        Args:
            run: From `sample` or `load`.
            observations: The sensors, their times and their noise; a list is joined end to end.
                Their values are not used, but the missing ones are left out. To share the levels
                that were inferred, give them the `Noise` that the fit was given.
            pde: Another PDE with the posterior's unknowns or some of them, or one for each set.
                By default the posterior's own.
            seed: Of the errors.
        """
        record, fitted = _record_of(run), self._model
        model = ForwardMap(self._pde_of(observations) if pde is None else pde, observations)
        forecast.require_unknowns_of(fitted.unknowns, model.unknowns)
        stream, data, levels = RandomStream(seed, Purpose.FORECAST), model.data, []
        for one in data.hyperparameters:
            own = forecast.level_draws(one, data, fitted.data, record)
            levels += [
                forecast.matching_level_draws(one, fitted.data, record) if own is None else own
            ]
        forecast.warn_of_another_fit(fitted.data, record)
        values = forecast.predictions(model, self._joint, record)
        for row, given in zip(
            values, forecast.data_by_draw(data, levels, len(values)), strict=True
        ):
            given.residual_maps(row)  # refuses what the noise cannot act on
            row[:] = given.simulate(row, stream.normal(len(row)))
        return values.reshape(len(record.chains), record.draws, len(data.values))

    def _pde_of(self, observations: Any) -> AnyPDE | list[AnyPDE]:
        """Return the PDE that is meant for some sets: the only one, or each one's own."""
        if len(self._model.pdes) == 1:
            return self._model.pdes[0]
        sets = observations if isinstance(observations, list | tuple) else [observations]
        own = {id(one): pde for pde, one in self._model.pairs}
        if all(id(one) in own for one in sets):
            return [own[id(one)] for one in sets]
        if len(sets) != len(own):
            raise ValueError(
                f"There are {len(self._model.pdes)} PDEs: say which is meant, by `pde`"
            )
        return list(own.values())

    def target(self, repeatable: bool = False) -> WhitenedTarget:
        """Return what searches and samplers work on: not part of the public interface."""
        self._model.refresh()
        return WhitenedTarget.of(self._model, self._joint, repeatable)


def require_posterior(posterior: object) -> None:
    """Refuse what is no Posterior."""
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be a Posterior, got {type(posterior).__name__}")


def _record_of(run: Any) -> Any:
    if not hasattr(run, "record"):
        raise TypeError(f"run must be what sample or load returned, got {type(run).__name__}")
    return run.record
