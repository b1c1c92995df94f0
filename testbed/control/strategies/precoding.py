"""A station's downlink beams, from what its own cell knows. Arrays are (antennas, own users)."""

import numpy as np

from testbed.model.arrays import Complex, Real
from testbed.solver.beams import best_beams
from testbed.solver.distributed_station import RUNAWAY
from testbed.solver.model import Coupling, Network, squared, unit_norm

_STEPS = 30


def own_cell_beams(downlink: Complex, beta: float, target: Real) -> Complex:
    """Q-iCoMP's beams if the cell were alone. They put no null on another cell's users."""
    network = Network.of(downlink[None], beta)
    power_mw = alone_mw = target / network.best_signal
    for _ in range(_STEPS):
        beams = best_beams(network, power_mw)
        power_mw = power_mw * target / Coupling.of(network, beams).sinr(power_mw)
        power_mw = np.minimum(power_mw, RUNAWAY * alone_mw)
    return np.asarray(beams[0])


def carried_over(combiners: Complex, uplink: Complex, downlink: Complex) -> Complex:
    """The beams that treat every user in the downlink as the combiners do in the uplink.

    On reciprocal air, downlink[n, k] = c[n] · uplink[n, k] · a[k], where c is the ratio of the
    station's chains. The own users give c, and it holds for other cells' users too.
    """
    uplink, downlink = unit_norm(np.array([uplink, downlink]))
    chains = (downlink * uplink.conj())[:, 0]
    for _ in range(_STEPS):
        through = chains[:, None] * uplink
        scaled = uplink * (through.conj() * downlink).sum(axis=0) / squared(through).sum(axis=0)
        chains = (scaled.conj() * downlink).sum(axis=1) / squared(scaled).sum(axis=1)
    # Dividing by a dead chain would give it all the power.
    inverse = chains / (squared(chains) + 1e-3 * np.median(squared(chains)))
    return np.asarray(unit_norm((inverse[:, None] * combiners)[None])[0])
