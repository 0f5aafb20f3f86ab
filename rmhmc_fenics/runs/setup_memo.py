"""The pieces of a set-up: each is shown, can be stopped, and is kept once the wait is long."""

import time
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.parallel import anywhere, total
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.runs.loop import Job


class SetupStoppedError(Exception):
    """A signal has come. Raised on every rank of the group."""


class SetupMemo:
    """A `Memo` for the group that makes the set-up. All methods are collective over that."""

    def __init__(self, job: Job, solves_before: int) -> None:
        self._job, self._uncounted = job, solves_before
        self._began, self._piece = time.monotonic(), ""
        self._unsaved: dict[str, Snapshot] = {}

    @property
    def solves(self) -> int:
        """The PDE solves of the set-up so far, in this job and before it."""
        return self._job.target.model.solves - self._uncounted

    def __call__(self, name: str, work: Callable[[], Snapshot]) -> Snapshot:
        job, before, self._piece = self._job, self.solves, name
        self.report()
        if (state := job.store.load_piece(name)) is not None:
            self._uncounted -= state.facts["solves"]
            return state
        state = self._unsaved[name] = work()
        state.facts["solves"] = self.solves - before
        if anywhere(job.groups.group, time.monotonic() >= self._began + job.interval):
            self._save()
        return state

    def report(self) -> None:
        """Show the progress, and stop if any rank has had a signal."""
        job = self._job
        job.progress.note_setup(self._piece, self.solves)
        if number := total(job.groups.group, np.array([job.stop.signal]), MPI.MAX).item():
            job.stop.signal = number
            self._save()
            raise SetupStoppedError

    def _save(self) -> None:
        for name in list(self._unsaved):
            self._job.store.save_piece(name, self._unsaved.pop(name))
