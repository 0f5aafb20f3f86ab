"""All that the samplers know of a problem. Every method is collective.

The unknown z has a standard normal prior, and the posterior is exp(-½|z|² - ½|f(z)|²), where f is
the residual of K readings at given noise levels. J is its K×N Jacobian, and I + JᵀJ the Fisher
metric. Any method may raise a StepError.
"""

from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.layout import Block, Layout
from rmhmc_fenics.model.readings.data import Data, Levels


class Rows(Protocol):
    """The gradients Jᵀyⱼ of a few combinations yⱼ·f of the readings."""

    values: Block

    def curvature(self, directions: Block, weights: np.ndarray) -> PETSc.Vec:
        """Σⱼ Hⱼaⱼ + Jᵀ·weights, with Hⱼ the Hessian of yⱼ·f and aⱼ row j of `directions`."""

    def second_derivatives(self, directions: Block) -> np.ndarray:
        """Entry [j, k, l] is aₖᵀHⱼaₗ."""


class Point(Protocol):
    """The target at one position, which is never changed."""

    position: PETSc.Vec
    levels: Levels
    prediction: np.ndarray
    residual: np.ndarray
    potential: float
    """½|z|² + ½|f|²."""

    def gradient(self) -> PETSc.Vec:
        """Of the potential. It is computed once, and must not be changed."""

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        """The action of the Hessian of ½|f|²."""

    def push(self, directions: Block) -> np.ndarray:
        """Ja for each row a."""

    def rows(self, weights: np.ndarray) -> Rows:
        """Jᵀy for each row y."""

    def expansion(self) -> tuple[np.ndarray, np.ndarray]:
        """J and f's second derivatives (K×N×N), whole on every rank."""

    def watched(self) -> np.ndarray:
        """A few values of the unknowns that z stands for, by which mixing is judged."""


class Target(Protocol):
    """A posterior, given the noise levels."""

    layout: Layout
    data: Data
    levels: Levels
    solve_cost: float
    """Of a solve with a factored operator, as a share of `at`: by a fixed model, not a clock."""
    is_large: bool
    """Whether its solves are so dear, or its vectors so long, that a set-up must be frugal."""

    @property
    def points(self) -> int:
        """The calls of `at` so far, at any levels."""

    def at(self, position: PETSc.Vec) -> Point:
        """The target there: a function of the position alone."""

    def given(self, levels: Levels, solved: Point | None = None) -> "Target":
        """The same at other levels. At the position of `solved`, it needs no forward solve."""

    def loose_rtol(self, point: Point) -> float:
        """For `loose_solves` near this point: f and J are then good to a small part of the noise.

        It is 0 if that would save nothing. Otherwise finding it takes about three gradients.
        """

    def softened(self, width: float) -> AbstractContextManager[bool]:
        """A block in which level sets have edges this wide, if that is wider than their own.

        It says whether any has. Points made inside it must not be used outside, nor the reverse.
        """
