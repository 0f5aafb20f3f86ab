"""Taylor tests of the misfit's derivatives."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.layout import Layout
from rmhmc_fenics.core.misfit import Misfit
from rmhmc_fenics.core.parallel import free_dropped
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.model.unknowns import Values
from rmhmc_fenics.posterior.joint_prior import JointPrior, PriorPoint
from rmhmc_fenics.posterior.linearization import misfit_of
from rmhmc_fenics.posterior.posterior import Posterior, require_posterior

_STEPS = 4.0 ** -np.arange(1, 11)  # in prior deviations, down to where rounding takes over
_NUDGES = (1e-11, 2e-11, 3e-11)  # whose remainders are rounding errors alone
_ABOVE_ROUNDING = 30.0  # times those errors, from where a remainder shows its order
_LEAST_ORDER = 1.8  # right derivatives give 2, and wrong ones 1
_EXACT = 1e-8  # a relative remainder that only a linear function leaves at the longest step
_CLOSE = 1e-3  # a difference quotient must come this near, so a larger error is caught


@dataclass(frozen=True, repr=False)
class DerivativeCheck:
    """The result of Taylor tests. Print it. It is true if all derivatives passed.

    Attributes:
        steps: The h, in prior deviations.
        remainders: For "gradient", "hessian" and "fisher_derivative", `|F(u + hc) - F(u) - hF'c|`,
            where F is the misfit, its gradient and the Fisher action. NaN where a solve failed.
        orders: The rate at which each falls, which should be 2. Infinity if F looks linear.
        verdicts: Whether each passed.
        unknowns: If there are several, the same check along each alone, where a small one's fault
            is not hidden by the others.
    """

    steps: np.ndarray
    remainders: dict[str, np.ndarray]
    orders: dict[str, float]
    verdicts: dict[str, bool]
    unknowns: dict[str, "DerivativeCheck"] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """Whether all derivatives passed, along all unknowns."""
        return all(self.verdicts.values()) and all(self.unknowns.values())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        def line(label: str, cells: Iterable, style: str = "") -> str:
            return f"{label:>8}" + "".join(f"{cell:>19{style}}" for cell in cells)

        rows = zip(self.steps, *self.remainders.values(), strict=True)
        return "\n".join(
            [
                "Taylor remainders, which should fall as h² until rounding takes over",
                line("h", self.remainders),
                *(line(f"{step:.1e}", cells, ".2e") for step, *cells in rows),
                line("order", self.orders.values(), ".2f"),
                *(
                    line(name, ("ok" if passed else "FAILED" for passed in one.verdicts.values()))
                    for name, one in ({"": self} | self.unknowns).items()
                ),
            ]
        )


def check_derivatives(
    posterior: Posterior, u: Values | None = None, *, seed: int = 0
) -> DerivativeCheck:
    """Test the gradient, the Hessian and the Fisher derivative along prior draws. Collective.

    Args:
        posterior: The problem.
        u: Where to test. By default near the prior's mean but not at it, where terms could vanish.
        seed: Chooses the directions.
    """
    require_posterior(posterior)
    target = posterior.target()
    model, prior, dofs = target.model, target.prior, target.model.unknowns.layout
    normals = RandomStream(seed, Purpose.PROBES).block(prior.layout, 3)
    near = prior.at(0.3 * normals[0])
    a, c = near.slopes * prior.apply(normals[1:])
    inferred, unknowns = model.data.hyperparameters, model.unknowns
    centre = near.u if u is None else unknowns.vector("u", inferred.removed_from(u))
    data = model.data.given(inferred.by_owner(inferred.stated(u)))
    sizes, solved = _typical_sizes(prior, near, c), model.at(centre)
    at = misfit_of(solved, data)

    def moved(change: np.ndarray) -> Misfit:
        return misfit_of(model.at(centre + change, start=solved), data)

    parts: dict[str, slice] = dict(unknowns.parts)
    for index, name in enumerate(unknowns.scalars, unknowns.scalar_part.start):
        parts[name] = slice(index, index + (dofs.comm.rank == 0))
    alone = {}
    for name, part in parts.items() if len(parts) > 1 else ():
        own = np.zeros_like(c)
        own[part] = c[part]
        alone[name] = _check(dofs, at, moved, a, own, sizes)
    return replace(_check(dofs, at, moved, a, c, sizes), unknowns=alone)


def _check(
    dofs: Layout,
    at: Misfit,
    moved: Callable[[np.ndarray], Misfit],
    a: np.ndarray,
    c: np.ndarray,
    sizes: np.ndarray,
) -> DerivativeCheck:
    """Test along c. The Fisher metric acts on a, and `sizes` weigh the entries of a gradient."""

    def tested(at: Misfit) -> list[np.ndarray]:
        return [np.array([at.value]), at.gradient(), at.fisher(a[None])[0]]

    def length(vector: np.ndarray) -> float:
        return dofs.dot(sizes * vector, sizes * vector) ** 0.5

    values = tested(at)
    slopes = [np.array([dofs.dot(values[1], c)]), at.hessian(c), at.fisher_derivative(a, c)]
    norms: list[Callable] = [np.linalg.norm, length, length]
    table = np.full((len(_STEPS) + len(_NUDGES), 3), np.nan)
    for row, step in enumerate([*_STEPS, *_NUDGES]):
        free_dropped(dofs.comm)
        try:
            there = tested(moved(step * c))
        except SolveError:
            continue
        table[row] = [norms[k](there[k] - values[k] - step * slopes[k]) for k in range(3)]

    names = ("gradient", "hessian", "fisher_derivative")
    table, rounding = table[: len(_STEPS)], np.nan_to_num(table[len(_STEPS) :]).max(axis=0)
    judged = [
        _judge(table[:, k], rounding[k], norms[k](values[k]), norms[k](slopes[k])) for k in range(3)
    ]
    orders, verdicts = (
        dict(zip(names, column, strict=True)) for column in zip(*judged, strict=True)
    )
    return DerivativeCheck(_STEPS, dict(zip(names, table.T, strict=True)), orders, verdicts)


def _typical_sizes(prior: JointPrior, near: PriorPoint, change: np.ndarray) -> np.ndarray:
    """Return the size of each unknown's changes, so that different units weigh the same."""
    sizes = near.slopes * np.ones_like(change)
    for name, part in prior.unknowns.parts.items():
        dofs = prior.fields[name].whitening.order.dofs
        sizes[part] = (dofs.dot(change[part], change[part]) / dofs.size) ** 0.5
    return sizes


def _judge(
    remainders: np.ndarray, rounding: float, value: float, slope: float
) -> tuple[float, bool]:
    """Return the order of the remainders, and whether it is right.

    A slightly wrong derivative also shows order 2 at long steps. So the difference quotient must
    come close to the derivative too, and the order is read off the shortest steps above rounding.
    """
    if np.isnan(remainders).all():
        return float("nan"), False
    floor = max(_ABOVE_ROUNDING * rounding, 1e-10 * value)
    if np.nanmax(remainders) <= _EXACT * (value + slope) + min(floor, _CLOSE * _STEPS[0] * slope):
        return float("inf"), True
    with np.errstate(all="ignore"):
        orders = np.log(remainders[:-1] / remainders[1:]) / np.log(_STEPS[0] / _STEPS[1])
    # Rounding errors do not fall at all, while a wrong derivative's remainders fall as h.
    falling = np.flatnonzero((orders > 0.5) & (remainders[1:] > floor))
    # With no slope at all, a change at the longest step alone is a jump.
    unseen = np.inf if slope and np.nanmax(remainders[1:], initial=0.0) <= floor else 0.0
    order = float(np.median(orders[falling[-3:]])) if len(falling) else unseen
    allowed = _CLOSE * max(slope, _CLOSE * value) * _STEPS + min(3 * rounding, _CLOSE * slope)
    close = (remainders <= allowed)[
        : np.argmax(np.append(remainders <= 3 * rounding, True)) + 1
    ].any()
    return order, bool(order >= _LEAST_ORDER and close)
