"""The adapter that drops the modes to which jumps would cost time and never succeed."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from rmhmc_fenics.samplers.adaptation.adapter import Adapter, Notes
from rmhmc_fenics.samplers.kernels.jumps import Jumps
from rmhmc_fenics.samplers.kernels.kernel import Move
from rmhmc_fenics.samplers.tuning import Stage, Tuning

_REACHABLE = 2e-3  # of a jump's chance between Gaussians: about one success in a usual run
_FEWEST_TRIES = 10  # before a mode is judged


class _Jump(NamedTuple):
    jumps: Any  # the goal, and the acceptance probability


class ReachableModes(Adapter):
    """Keeps the first mode, and those that jumps have had a fair chance to reach."""

    def observe(self, move: Move, stage: Stage, tuning: Tuning, notes: Notes) -> Tuning:
        for goal, chance in move.tries if isinstance(move, Jumps) else ():
            notes.add(_Jump([tuning.modes[goal], chance]))
        return tuning

    def apply(self, stage: Stage, tuning: Tuning, notes: Notes, chains: list[Tuning]) -> Tuning:
        if stage.kind != "learning" or (noted := notes.stacked(_Jump)) is None:
            return tuning
        (goals, chances), weights = noted.jumps.T, self.mixture.log_weights

        def is_kept(mode: int) -> bool:
            own, expected = chances[goals == mode], math.exp(weights[mode] - weights[0])
            return not mode or len(own) < _FEWEST_TRIES or own.mean() > _REACHABLE * expected

        return replace(tuning, modes=list(filter(is_kept, tuning.modes)))
