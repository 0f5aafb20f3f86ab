"""When a run has drawn enough. It is asked at fixed draw counts, and looks at the draws alone."""

import math
from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.runs.draws import mixing
from rmhmc_fenics.runs.draws.record import Record

GOOD_R_HAT = 1.02
_FEWEST_DRAWS = 50
_GROWTH = 1.06  # from one count to the next
_AIM = 0.9  # of the draws that seem needed: the least of many ESS's is low in a short run


@dataclass(frozen=True)
class StoppingRule:
    """Every monitored number must have `min_ess`, in its bulk and its square, and a good R-hat."""

    min_ess: float
    chains: int
    most_draws: int

    def first_count(self) -> int:
        """The draws per chain at which it is first asked."""
        return self._count_from(self.min_ess / self.chains)

    def judge(self, record: Record) -> tuple[float, int | None]:
        """The least ESS so far, and the draws at which to ask again; None if it has enough."""
        table = mixing.diagnostics(mixing.monitored(record).draws)
        ess = float(np.nan_to_num(np.fmin.reduce([*table["ess_bulk"], *table["ess_square"]])))
        # So that a run that has stopped is not warned of a low ESS.
        tails = np.nan_to_num(np.fmin.reduce(table["ess_tail"]), nan=np.inf)
        lack = max(
            self.min_ess / max(ess, 1), min(self.min_ess, mixing.enough(self.chains)) / tails
        )
        if lack <= 1 and not np.fmax.reduce(table["r_hat"]) > GOOD_R_HAT:
            return ess, None
        return ess, self._count_from(record.draws * np.clip(_AIM * lack, 1.03, 3.0))

    def _count_from(self, draws: float) -> int:
        place = math.ceil(math.log(max(draws / _FEWEST_DRAWS, 1.0), _GROWTH))
        return min(round(_FEWEST_DRAWS * _GROWTH**place), self.most_draws)
