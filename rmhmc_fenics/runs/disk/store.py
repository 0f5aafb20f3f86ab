"""Streaming a run to disk, and continuing one that is there."""

import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rmhmc_fenics.core.errors import StorageError
from rmhmc_fenics.core.layout import Layout, even_share, reslice
from rmhmc_fenics.core.parallel import on_root, together
from rmhmc_fenics.core.records import to_json
from rmhmc_fenics.core.shared_folder import require_shared
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.runs.chain import Chain
from rmhmc_fenics.runs.disk import description, lock, stored_space
from rmhmc_fenics.runs.disk.arrays import Arrays
from rmhmc_fenics.runs.disk.checkpoints import Checkpoint
from rmhmc_fenics.runs.disk.files import writing
from rmhmc_fenics.runs.disk.reader import read_record
from rmhmc_fenics.runs.draws.about import About
from rmhmc_fenics.runs.draws.fields import Fields
from rmhmc_fenics.runs.draws.record import Record, Store
from rmhmc_fenics.runs.draws.recorder import Recorder, Row
from rmhmc_fenics.runs.draws.variables import LP
from rmhmc_fenics.runs.groups import ChainGroups


class DiskStore(Store):
    """The `Store` of a run with a path. The folder stays locked until `held` closes."""

    def __init__(
        self,
        path: Path,
        groups: ChainGroups,
        recorder: Recorder,
        latent: Layout,
        about: About,
        row: Row,
        held: ExitStack,
    ) -> None:
        self._groups, self._fields = groups, recorder.fields
        # All ranks use rank 0's path, whatever their own working folders are.
        self._path = groups.everyone.bcast(path.expanduser().absolute())
        self._layouts = (recorder.fields.layout, latent)
        self._draws = about.settings.draws
        is_new = self._claim(held)
        with together(groups.everyone):
            if groups.index == 0:
                self._prepare(about, recorder.constants, row, is_new)
        self._edit(lambda arrays: arrays.make_room(self._draws))
        if about.labels:
            self.note("labels", to_json(about.labels))
        if is_new:
            self._edit(lambda _: lock.mark_created(self._path))

    def load_shared(self, name: str) -> tuple[Snapshot, Snapshot] | None:
        with together(self._groups.everyone):
            return self._checkpoint(name).load()

    def save_shared(self, name: str, state: tuple[Snapshot, Snapshot]) -> tuple[Snapshot, Snapshot]:
        self._groups.everyone.Barrier()  # every group has looked for an earlier one by now
        with together(self._groups.everyone):
            if self._groups.index == 0:
                self._checkpoint(name).save(state)
        saved = self.load_shared(name)
        assert saved is not None
        return saved

    def load_piece(self, name: str) -> Snapshot | None:
        with suppress(StorageError):  # one that is damaged is computed anew
            return (self._piece(name).load() or [None])[0]
        self._piece(name).remove()
        return None

    def save_piece(self, name: str, state: Snapshot) -> None:
        self._piece(name).save([state])

    def drop_pieces(self) -> None:
        if self._groups.index == 0:
            self._piece("").remove()

    def make_room(self, draws: int) -> None:
        self._draws = draws
        self._groups.everyone.Barrier()  # no group is still reading
        self._edit(lambda arrays: arrays.make_room(draws))

    def load_chain(self, chain: int) -> tuple[Snapshot, Snapshot] | None:
        return self._checkpoint(f"chain-{chain}").load()

    def write(self, chain: Chain) -> None:
        first, rows = chain.take_rows()
        if not rows:
            return
        group, draws = self._groups.group, slice(first, first + len(rows[LP]))
        for name in (name for name in self._fields.distributed if name in rows):
            layout, columns = self._fields.distributed[name].layout, self._own_chunks(name)
            block = reslice(group, rows.pop(name), range(layout.start, layout.stop), columns)
            with together(group), writing(self._path):
                if columns:
                    self._arrays[name][chain.index, draws, columns.start : columns.stop] = block

        with together(group), writing(self._path):
            if group.rank == 0:
                for name in sorted(rows, key=lambda name: name == LP):  # lp marks draws as whole
                    self._arrays[name][chain.index, draws] = rows[name]

    def checkpoint(self, chain: Chain) -> None:
        self._checkpoint(f"chain-{chain.index}").save(chain.snapshots())

    def note(self, name: str, fact: object) -> None:
        self._edit(lambda arrays: arrays.set_attribute(name, fact))

    def finish(self) -> Record:
        with together(self._groups.everyone):
            return read_record(self._path, self._fields, self._draws)

    def _edit(self, change: Callable[[Arrays], None]) -> None:
        """Let one rank change the run's metadata, and then let all ranks read it anew."""
        with together(self._groups.everyone), writing(self._path):
            if self._groups.index == self._groups.group.rank == 0:
                change(Arrays(self._path, mode="r+"))
        with together(self._groups.everyone):
            self._arrays = Arrays(self._path, mode="r+")

    def _checkpoint(self, name: str) -> Checkpoint:
        return Checkpoint(self._path, name, self._layouts)

    def _piece(self, name: str) -> Checkpoint:
        folder = re.sub(r"\W+", "-", name)
        return Checkpoint(self._path, f"setup-pieces/{folder}", self._layouts[1:])

    def _own_chunks(self, name: str) -> range:
        """Return the columns that this rank writes: whole chunks, so that no two write one file."""
        group, size = self._groups.group, self._fields.distributed[name].layout.size
        with together(group):
            width = self._arrays[name].chunks[-1]
        chunks = even_share(-(-size // width), group.rank, group.size)
        return range(min(chunks.start * width, size), min(chunks.stop * width, size))

    def _claim(self, held: ExitStack) -> bool:
        """Lock the folder, and make sure that every host sees it. Returns whether it is new."""
        path, everyone = self._path, self._groups.everyone
        with writing(path):
            is_new = not on_root(everyone, lambda: lock.claim(path, held))
            try:
                require_shared(everyone, path)
            except StorageError:
                if is_new and everyone.rank == 0:
                    lock.abandon(path)
                raise
        return is_new

    def _prepare(self, about: About, constants: dict, row: Row, is_new: bool) -> None:
        """Create the run, or refuse to continue another one. Collective over one group."""
        path, group = self._path, self._groups.group
        geometry = stored_space.geometry(self._fields)
        about = _described(about, constants, geometry, self._fields)
        if not is_new:
            on_root(group, lambda: description.require_same_run(path, about))
            return
        shapes = {name: piece.whole_shape() for name, piece in geometry.items()}
        with together(group), writing(path):
            if group.rank == 0:
                arrays = self._created(about, row, [*constants, *geometry])
                for name, values in constants.items():
                    arrays.put(name, values)
                for name, piece in geometry.items():
                    arrays.create_constant(name, shapes[name], piece.values.dtype)

        def write(name: str, place: tuple[slice, ...], values: np.ndarray) -> None:
            with writing(path):
                arrays[name][place] = values

        for name, piece in geometry.items():
            piece.in_turn(partial(write, name))

    def _created(self, about: About, row: Row, constants: list[str]) -> Arrays:
        arrays = Arrays(self._path, mode="a")
        empty = replace(about, settings=replace(about.settings, draws=0))
        names = {"constants": constants, "variables": list(row)}
        arrays.root.attrs.update(description.attributes(empty) | names)
        for name, one in row.items():
            order = self._fields.distributed.get(name)
            dofs = None if order is None else (order.layout.size, self._groups.group.size)
            arrays.create_variable(name, one, about.settings.chains, dofs)
        return arrays


def _described(about: About, constants: dict, geometry: dict, fields: Fields) -> About:
    """Add what only a stored run has: the elements, and hashes of the mesh and the probes."""
    assert about.fingerprint
    probes = [constants.get(own.probe_points, ()) for own in fields.variables.values()]
    fingerprint = replace(
        about.fingerprint,
        mesh=description.digest(*(geometry.get(f"mesh/{n}", ()) for n in ("nodes", "cells"))),
        probes=description.digest(*probes) if about.settings.own_probes else "",
    )
    spaces = {name: stored_space.describe(order.space) for name, order in fields.orders.items()}
    return replace(about, fingerprint=fingerprint, spaces=spaces)
