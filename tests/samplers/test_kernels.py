"""What kernels and adapters may rely on."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import toy

import rmhmc_fenics as rf
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.samplers.adaptation.adapter import Notes
from rmhmc_fenics.samplers.adaptation.reachable import ReachableModes


def test_a_kernel_cannot_pass_a_sheared_position_off_as_coordinates():
    chain = toy.started(rf.SplitHMC(), toy.banana(), 10)
    chain.advance(0, RandomStream(1, Purpose.TRANSITION, 0))
    state, point, shaped = chain.state, chain.state.point, chain.proposals
    kept = shaped.moved(state, 0, point, state.local.coordinates())
    assert kept.point.potential == point.potential
    with pytest.raises(AssertionError, match="before the shear"):
        shaped.moved(state, 0, point, point.position)


@pytest.mark.parametrize(("kind", "kept"), [("learning", [0]), ("trial", [0, 1]), ("last", [0, 1])])
def test_modes_are_dropped_after_a_learning_stage_only(kind, kept):
    stage = toy.started(rf.SplitHMC(), toy.banana(), 10).stage
    stage, tuning = replace(stage, kind=kind), replace(stage.tuning, modes=[0, 1])
    notes = Notes(np.zeros((2, 2)), {"jumps": [[1, 0.0]] * 20})
    adapter = ReachableModes(SimpleNamespace(log_weights=np.log([0.5, 0.5])), None, 1.0)
    assert adapter.apply(stage, tuning, notes, [tuning]).modes == kept
