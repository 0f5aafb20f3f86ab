"""Draws kept in memory, each rank with its own part of each field."""

from dataclasses import replace
from typing import Any

import numpy as np

from rmhmc_fenics.core.records import from_json
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.runs.chain import Chain, Cost
from rmhmc_fenics.runs.draws.about import About, Findings
from rmhmc_fenics.runs.draws.fields import Moments
from rmhmc_fenics.runs.draws.record import Record, Store, setup_constants
from rmhmc_fenics.runs.draws.recorder import Recorder, Row
from rmhmc_fenics.runs.groups import ChainGroups

_DRAWS_AT_ONCE = 64  # of a field, sent between groups: fewer messages against larger copies


class MemoryStore(Store):
    """The `Store` of a run without a path. It also serves as that run's `Variables`."""

    def __init__(self, groups: ChainGroups, recorder: Recorder, about: About, row: Row) -> None:
        self._groups, self._about, settings = groups, about, about.settings
        self._fields, self._constants = recorder.fields, recorder.constants
        self._found: dict[str, Any] = {}
        shape = (settings.chains, settings.draws)
        self._arrays = {name: np.zeros((*shape, *v.shape), v.dtype) for name, v in row.items()}
        self.names = list(row)
        self._completed = [0] * settings.chains
        self._costs = [Cost()] * settings.chains
        self._moments = [Moments.empty(self._fields.layout.local_size)] * settings.chains

    def save_shared(self, name: str, state: tuple[Snapshot, Snapshot]) -> tuple[Snapshot, Snapshot]:
        self._found |= state[0].facts
        self._constants = self._constants | setup_constants(state[0])
        return state

    def make_room(self, draws: int) -> None:
        self._about = replace(self._about, settings=replace(self._about.settings, draws=draws))
        for name, array in self._arrays.items():
            self._arrays[name] = np.zeros((len(array), draws, *array.shape[2:]), array.dtype)
            self._arrays[name][:, : array.shape[1]] = array

    def write(self, chain: Chain) -> None:
        first, rows = chain.take_rows()
        for name, stack in rows.items():
            self._arrays[name][chain.index, first : first + len(stack)] = stack
        self._completed[chain.index] = chain.draws
        self._costs[chain.index], self._moments[chain.index] = chain.cost, chain.moments

    def finish(self) -> Record:
        for chain in range(len(self._completed) if self._groups.count > 1 else 0):
            self._share(chain)
        moments = sum(self._moments[1:], self._moments[0])
        facts = self._about, from_json(Findings, self._found), self._constants
        return Record(self._fields, *facts, self, self._completed, self._costs, moments)

    def read(self, name: str, chain: int, draws: slice) -> np.ndarray:
        return self._arrays[name][chain, draws]

    def read_field(
        self, name: str, chain: int, draws: slice, first: int, columns: np.ndarray
    ) -> np.ndarray:
        return self._arrays[name][chain, draws][:, columns]

    def _share(self, chain: int) -> None:
        groups, layout, moments = self._groups, self._fields.layout, self._moments[chain]
        counts = (self._completed[chain], self._costs[chain], moments.count)
        self._completed[chain], self._costs[chain], count = groups.share(chain, counts)
        both = groups.share_block(chain, np.array([moments.mean, moments.squares]), layout)
        self._moments[chain] = Moments(count, *both)
        for name, array in self._arrays.items():
            if (order := self._fields.distributed.get(name)) is None:
                array[chain] = groups.share(chain, array[chain])
                continue
            for first in range(0, self._completed[chain], _DRAWS_AT_ONCE):
                part = array[chain, first : first + _DRAWS_AT_ONCE]
                part[:] = groups.share_block(chain, part, order.layout)
