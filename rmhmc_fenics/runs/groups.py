"""Groups of ranks, each with its own copy of the mesh, that share the chains of a run."""

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.layout import Block, Layout, reslice
from rmhmc_fenics.core.parallel import anywhere, shared_comm
from rmhmc_fenics.core.snapshot import Snapshot

_STOP_TAG = 1  # any will do, since the communicator is our own duplicate


class ChainGroups:
    """The groups of a run: `group` holds this rank's mesh, and `everyone` holds all groups."""

    def __init__(self, group: MPI.Intracomm, everyone: MPI.Intracomm | None) -> None:
        if everyone is not None and not isinstance(everyone, MPI.Intracomm):
            raise TypeError("comm must be an mpi4py communicator, such as MPI.COMM_WORLD")
        self.group = group
        self.everyone = group if everyone is None else shared_comm(everyone, for_petsc=False)
        mine, all_ranks = group.Get_group(), self.everyone.Get_group()
        members = mine.Translate_ranks(None, all_ranks)
        mine.Free()
        all_ranks.Free()
        if anywhere(self.everyone, MPI.UNDEFINED in members):
            raise ValueError("comm must contain every rank of the mesh's communicator")
        self._leaders = sorted(set(self.everyone.allgather(members[0])))
        self.count = len(self._leaders)
        self.index = self._leaders.index(members[0])
        self._notices: list[MPI.Request] = []

    def chains(self, count: int) -> range:
        """Return the chains that this group runs. They are dealt out to the groups in turn."""
        return range(self.index, count, self.count)

    def ask_to_stop(self) -> None:
        """Ask the other groups to stop, without waiting for them."""
        if self.group.rank == 0:
            others = (leader for leader in self._leaders if leader != self.everyone.rank)
            self._notices = [self.everyone.isend(None, other, _STOP_TAG) for other in others]

    def asked_to_stop(self) -> bool:
        """Say whether another group has asked to stop. Only a group's first rank hears it."""
        return self.count > 1 and self.everyone.Iprobe(tag=_STOP_TAG)

    def meet(self) -> None:
        """Wait for all groups, and clear their requests to stop."""
        for sender, has_sent in enumerate(self.everyone.allgather(bool(self._notices))):
            if has_sent and self.group.rank == 0 and sender != self.everyone.rank:
                self.everyone.recv(source=sender, tag=_STOP_TAG)
        MPI.Request.waitall(self._notices)
        self._notices = []

    def owns(self, chain: int) -> bool:
        """Say whether this group runs the chain."""
        return chain % self.count == self.index

    def share[T](self, chain: int, value: T) -> T:
        """Give every rank the value that the chain's group has."""
        return self.everyone.bcast(value, self._leaders[chain % self.count])

    def share_snapshot(self, chain: int, state: Snapshot | None, layout: Layout) -> Snapshot:
        """Give every group, in its own layout, the snapshot that the chain's group has."""
        if self.count == 1 and state is not None:
            return state
        state = state or Snapshot()
        heights = {name: len(block) for name, block in state.spread.items()}
        facts, shared, heights = self.share(chain, (state.facts, state.shared, heights))
        spread = {
            name: self.share_block(
                chain, state.spread[name] if self.owns(chain) else np.empty((height, 0)), layout
            )
            for name, height in heights.items()
        }
        return Snapshot(facts, shared, spread)

    def share_block(self, chain: int, block: Block, layout: Layout) -> Block:
        """Give every group, in its own layout, the block that the chain's group has."""
        mine = range(layout.start, layout.stop)
        if self.owns(chain):
            return reslice(self.everyone, block, mine, mine)
        return reslice(self.everyone, np.empty((len(block), 0)), range(0), mine)
