"""The posterior as users state it, and the state that it predicts at each draw of a run."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.parallel import anywhere, free_dropped
from rmhmc_fenics.fem.locate import as_points
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.pde import AnyPDE
from rmhmc_fenics.model.readings.observations import Observations, PointObservations
from rmhmc_fenics.model.transient.pde import TransientPDE
from rmhmc_fenics.model.unknowns import Values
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
        free_dropped(self._model.comm)

    @property
    def pde_solves(self) -> int:
        """The right-hand sides solved so far with its PDEs' operators or their adjoints."""
        return self._model.solves

    def linearize(self, u: Values) -> Linearization:
        """Solve the PDE at a copy of u, ready for the misfit's derivatives.

        Inferred noise levels are u["noise_std"], or else their priors' medians.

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
        if not hasattr(run, "record"):
            raise TypeError(f"run must be what sample or load returned, got {type(run).__name__}")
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
        values = _predicted(ForwardMap(pde, sensors), self._joint, run.record)
        return values.reshape(*values.shape[:2], *loads, *rows.shape)

    def target(self, repeatable: bool = False) -> WhitenedTarget:
        """Return what searches and samplers work on: not part of the public interface."""
        self._model.refresh()
        return WhitenedTarget.of(self._model, self._joint, repeatable)


def require_posterior(posterior: object) -> None:
    """Refuse what is no Posterior."""
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be a Posterior, got {type(posterior).__name__}")


def _predicted(model: ForwardMap, prior: JointPrior, record: Any) -> np.ndarray:
    """Return what a model's sensors would read without noise, by chain and draw. Collective."""
    unknowns, count = model.unknowns, len(model.data.values)
    orders = {name: prior.fields[name].whitening.order for name in unknowns.fields}
    comm = unknowns.layout.comm

    def vector(draw: dict[str, Any]) -> np.ndarray:
        parts = [order.to_dofs.apply(draw[name][None])[0] for name, order in orders.items()]
        return unknowns.joined("the run", parts, [draw[name] for name in unknowns.scalars])

    draws, anchor, solution = record.each_draw(orders, unknowns.scalars), None, None
    values = np.empty((len(record.chains) * record.draws, count))
    for index, u in enumerate(map(vector, draws)):
        if not index and not all(one.is_linear for one in model.equations):
            # The way that the run's own solves came, which decides among several solutions.
            centre = prior.at(np.zeros(prior.layout.local_size)).u
            for start in (
                centre[prior.unknowns.indices_of(unknowns)],
                *map(vector, record.map_point()),
            ):
                with suppress(SolveError):
                    anchor = model.at(start, start=anchor)
        if solution is None or anywhere(comm, (u != solution.u).any()):
            free_dropped(comm)
            solution = model.at(u, start=anchor or solution)
        values[index] = solution.value
    return values.reshape(len(record.chains), record.draws, count)
