import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from testbed.model.network import Topology

SIZES = st.lists(st.tuples(st.integers(1, 5), st.integers(1, 4)), min_size=1, max_size=4)


@given(SIZES)
def test_both_layouts_hold_each_cells_block_and_zeros_elsewhere(sizes):
    topology, rng = Topology(*zip(*sizes, strict=True)), np.random.default_rng(0)
    blocks = [1 + rng.random(size) for size in sizes]
    vectors = topology.from_blocks(blocks)
    padded = topology.by_cell(vectors)
    for cell, (antennas, users) in enumerate(sizes):
        assert np.array_equal(padded[cell, :antennas, :users], blocks[cell])
        assert np.count_nonzero(padded[cell]) == antennas * users
        assert topology.serving_cell[topology.users_of(cell)].tolist() == [cell] * users
    assert np.array_equal(topology.flat(padded), vectors)
