"""When a run has drawn enough. It is asked at fixed draw counts, and looks at the draws alone."""

import math
from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.runs.draws import mixing
from rmhmc_fenics.runs.draws.record import Record

GOOD_R_HAT = 1.02  # between the customary 1.01, for one number, and the summary's warning
_FEWEST_DRAWS = 50  # per chain at the first check: an ESS from fewer is too uncertain to stop on
_GROWTH = 1.06  # from one count to the next: draws past the aim against the number of checks
_AIM = 0.9  # of the draws that seem needed: the least of many ESS's is low in a short run


@dataclass(frozen=True)
class StoppingRule:
    """The rule that every monitored number, and its square, has `min_ess` and a good R-hat."""

    min_ess: float
    chains: int
    most_draws: int

    def first_count(self) -> int:
        """Return the number of draws per chain at which the rule is first asked."""
        return self._count_from(self.min_ess / self.chains)

    def judge(self, record: Record) -> tuple[float, int | None]:
        """Return the least ESS so far, and the draws at which to ask again, or None to stop."""
        table = mixing.diagnostics(mixing.monitored(record).draws)
        ess = float(np.nan_to_num(np.fmin.reduce([*table.ess_bulk, *table.ess_square])))
        # So that a run that has stopped is not warned of a low ESS.
        tails = np.nan_to_num(np.fmin.reduce(table.ess_tail), nan=np.inf)
        lack = max(
            self.min_ess / max(ess, 1), min(self.min_ess, mixing.enough(self.chains)) / tails
        )
        if lack <= 1 and not np.fmax.reduce(table.r_hat) > GOOD_R_HAT:
            return ess, None
        return ess, self._count_from(record.draws * np.clip(_AIM * lack, 1.03, 3.0))

    def _count_from(self, draws: float) -> int:
        place = math.ceil(math.log(max(draws / _FEWEST_DRAWS, 1.0), _GROWTH))
        return min(round(_FEWEST_DRAWS * _GROWTH**place), self.most_draws)
