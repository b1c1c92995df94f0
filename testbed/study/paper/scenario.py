"""The networks and grids behind each figure, and how much of them is computed."""

from dataclasses import dataclass

import numpy as np

from testbed.errors import InputError
from testbed.model.arrays import Complex
from testbed.model.network import Topology
from testbed.sim.hexagons import draw_hexagons
from testbed.sim.randomness import stream
from testbed.solver.distributed import default_steps

Shape = tuple[int, int, int]  # cells, users a cell, antennas
Bits = int | str

QUANTIZER = "lloyd-max"
# The network of two cells is not drawn. It is there for the claim about the number of cells.
POWER_SHAPES: tuple[Shape, ...] = ((7, 4, 16), (7, 4, 128), (2, 4, 16))
POWER_BITS: tuple[Bits, ...] = (2, 3, "inf")
DUALITY_SHAPES: tuple[Shape, ...] = ((3, 3, 16), (3, 3, 32), (3, 3, 64))
DUALITY_BITS: tuple[Bits, ...] = (3, "inf")
SINR_SHAPE: Shape = (7, 4, 64)
SINR_BITS = 3
# Each curve's pilots per step, and its number of steps. The method takes more steps when it has
# fewer pilots, so the claim that more pilots do better needs a third curve.
DISTRIBUTED = {
    "distributed-20": (20, default_steps(20)),
    "distributed-5": (5, default_steps(5)),
    "distributed-5-short": (5, default_steps(20)),
}
CONVERGING = ("distributed-20", "distributed-5")  # the curves that are followed step by step
TARGET_DB = 0.0  # the SINR target from the third figure on
NEAR_DB = 0.5  # The paper's distributed method ends less than this far under the target.
WAVEFORM_SHAPE: Shape = (3, 3, 16)
WAVEFORM_NETWORKS = ("hexagons", "lab")
_MAX_DROPS = 10_000


@dataclass(frozen=True)
class Scope:
    """How much of each figure is computed. A drop is one draw of positions and fading."""

    seed: int
    drops: int
    distributed_drops: int
    waveform_drops: int
    targets_db: tuple[float, ...]
    waveform_bits: tuple[Bits, ...]

    @classmethod
    def of(cls, seed: int, drops: int | None, *, quick: bool) -> "Scope":
        """Return the scope that the command's options ask for."""
        if not 0 <= seed < 2**32:
            raise InputError(f"--seed {seed}: give a whole number from 0 to {2**32 - 1}.")
        drops = (7 if quick else 100) if drops is None else drops
        if not 1 <= drops <= _MAX_DROPS:
            raise InputError(f"--drops {drops}: give a whole number from 1 to {_MAX_DROPS}.")
        targets_db = tuple(np.linspace(-10, 20, 7 if quick else 13).tolist())
        bits: tuple[Bits, ...] = (1, 3) if quick else (1, 2, 3, 4, 6, "inf")
        return cls(seed, drops, max(drops * 2 // 5, 1), max(drops // 20, 1), targets_db, bits)

    @property
    def convergence_drops(self) -> int:
        """The number of drops on which the distributed method is followed step by step."""
        return max(self.distributed_drops // 2, 1)

    def channel(self, shape: Shape, drop: int) -> Complex:
        """Return a drop's channel. Its users and shadowing do not depend on the antennas."""
        return draw_hexagons(Topology.equal(*shape), stream(self.seed, "paper", drop))
